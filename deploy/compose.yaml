# `docker compose up` clears and settles 2025-06-02 of the example, which it mounts where it lies.
# For a market of your own, `lemd compose` writes such a file.
name: lemd-example-2025-06-02

x-node: &node
  image: lemd
  # No registry has this image, so one of that name would be a stranger's.
  pull_policy: never
  # Anyone who can read the example's files.
  user: "${LEMD_USER:-10001:10001}"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    # Docker and Podman both know this driver. Without a size it would fill the disk.
    driver: json-file
    options: {max-size: 20m, max-file: "5"}
  healthcheck:
    test:
      - CMD
      - python
      - -Ic
      - >-
        import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464, timeout=5);
        c.request('GET', '/healthz'); exit(c.getresponse().status != 200)
    interval: 30s
    timeout: 10s
    start_period: 3m
  restart: "no"

services:
  node-0:
    <<: *node
    # One service builds the image for all, as parallel builds of a tag collide.
    build:
      context: ".."
      dockerfile: deploy/Dockerfile
    command: ["container", "/private/0.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/0.toml:/private/0.toml:ro,Z
      - node-0:/var/lib/lemd

  node-1:
    <<: *node
    command: ["container", "/private/1.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/1.toml:/private/1.toml:ro,Z
      - ../configs/example/nodes/1.csv:/private/1.csv:ro,Z
      - node-1:/var/lib/lemd

  node-2:
    <<: *node
    command: ["container", "/private/2.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/2.toml:/private/2.toml:ro,Z
      - ../configs/example/nodes/2.csv:/private/2.csv:ro,Z
      - node-2:/var/lib/lemd

  node-3:
    <<: *node
    command: ["container", "/private/3.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/3.toml:/private/3.toml:ro,Z
      - ../configs/example/nodes/3.csv:/private/3.csv:ro,Z
      - node-3:/var/lib/lemd

  node-4:
    <<: *node
    command: ["container", "/private/4.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/4.toml:/private/4.toml:ro,Z
      - ../configs/example/nodes/4.csv:/private/4.csv:ro,Z
      - node-4:/var/lib/lemd

  node-5:
    <<: *node
    command: ["container", "/private/5.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/5.toml:/private/5.toml:ro,Z
      - ../configs/example/nodes/5.csv:/private/5.csv:ro,Z
      - node-5:/var/lib/lemd

  node-6:
    <<: *node
    command: ["container", "/private/6.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/6.toml:/private/6.toml:ro,Z
      - ../configs/example/nodes/6.csv:/private/6.csv:ro,Z
      - node-6:/var/lib/lemd

  node-7:
    <<: *node
    command: ["container", "/private/7.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/7.toml:/private/7.toml:ro,Z
      - ../configs/example/nodes/7.csv:/private/7.csv:ro,Z
      - node-7:/var/lib/lemd

  node-8:
    <<: *node
    command: ["container", "/private/8.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/8.toml:/private/8.toml:ro,Z
      - ../configs/example/nodes/8.csv:/private/8.csv:ro,Z
      - node-8:/var/lib/lemd

  node-9:
    <<: *node
    command: ["container", "/private/9.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/9.toml:/private/9.toml:ro,Z
      - ../configs/example/nodes/9.csv:/private/9.csv:ro,Z
      - node-9:/var/lib/lemd

  node-10:
    <<: *node
    command: ["container", "/private/10.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/10.toml:/private/10.toml:ro,Z
      - ../configs/example/nodes/10.csv:/private/10.csv:ro,Z
      - node-10:/var/lib/lemd

  node-11:
    <<: *node
    command: ["container", "/private/11.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/11.toml:/private/11.toml:ro,Z
      - ../configs/example/nodes/11.csv:/private/11.csv:ro,Z
      - node-11:/var/lib/lemd

  node-12:
    <<: *node
    command: ["container", "/private/12.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/12.toml:/private/12.toml:ro,Z
      - ../configs/example/nodes/12.csv:/private/12.csv:ro,Z
      - node-12:/var/lib/lemd

  node-13:
    <<: *node
    command: ["container", "/private/13.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/13.toml:/private/13.toml:ro,Z
      - ../configs/example/nodes/13.csv:/private/13.csv:ro,Z
      - node-13:/var/lib/lemd

  node-14:
    <<: *node
    command: ["container", "/private/14.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/14.toml:/private/14.toml:ro,Z
      - ../configs/example/nodes/14.csv:/private/14.csv:ro,Z
      - node-14:/var/lib/lemd

  node-15:
    <<: *node
    command: ["container", "/private/15.toml", "--day", "2025-06-02", "--made-up-readings", "--adapt"]
    volumes:
      - ../configs/example/market.toml:/market/market.toml:ro,z
      - ../configs/example/prices.csv:/market/prices.csv:ro,z
      - certs:/market/certs
      - ../configs/example/nodes/15.toml:/private/15.toml:ro,Z
      - ../configs/example/nodes/15.csv:/private/15.csv:ro,Z
      - node-15:/var/lib/lemd

networks:
  default:
    internal: true

volumes:
  certs:
  node-0:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
  node-7:
  node-8:
  node-9:
  node-10:
  node-11:
  node-12:
  node-13:
  node-14:
  node-15:
