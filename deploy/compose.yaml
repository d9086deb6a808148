# Written by `lemd compose`. `docker compose up` clears and settles 2025-06-02.
name: lemd-example-2025-06-02

x-node: &node
  image: lemd
  # No registry has this image, so one of that name would be a stranger's.
  pull_policy: never
  # The owner of the files in private/.
  user: "${LEMD_USER:-10001:10001}"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local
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
    command: ["container", "/private/0.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-0:/private:ro,Z
      - node-0:/var/lib/lemd

  node-1:
    <<: *node
    command: ["container", "/private/1.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-1:/private:ro,Z
      - node-1:/var/lib/lemd

  node-2:
    <<: *node
    command: ["container", "/private/2.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-2:/private:ro,Z
      - node-2:/var/lib/lemd

  node-3:
    <<: *node
    command: ["container", "/private/3.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-3:/private:ro,Z
      - node-3:/var/lib/lemd

  node-4:
    <<: *node
    command: ["container", "/private/4.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-4:/private:ro,Z
      - node-4:/var/lib/lemd

  node-5:
    <<: *node
    command: ["container", "/private/5.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-5:/private:ro,Z
      - node-5:/var/lib/lemd

  node-6:
    <<: *node
    command: ["container", "/private/6.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-6:/private:ro,Z
      - node-6:/var/lib/lemd

  node-7:
    <<: *node
    command: ["container", "/private/7.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-7:/private:ro,Z
      - node-7:/var/lib/lemd

  node-8:
    <<: *node
    command: ["container", "/private/8.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-8:/private:ro,Z
      - node-8:/var/lib/lemd

  node-9:
    <<: *node
    command: ["container", "/private/9.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-9:/private:ro,Z
      - node-9:/var/lib/lemd

  node-10:
    <<: *node
    command: ["container", "/private/10.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-10:/private:ro,Z
      - node-10:/var/lib/lemd

  node-11:
    <<: *node
    command: ["container", "/private/11.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-11:/private:ro,Z
      - node-11:/var/lib/lemd

  node-12:
    <<: *node
    command: ["container", "/private/12.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-12:/private:ro,Z
      - node-12:/var/lib/lemd

  node-13:
    <<: *node
    command: ["container", "/private/13.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-13:/private:ro,Z
      - node-13:/var/lib/lemd

  node-14:
    <<: *node
    command: ["container", "/private/14.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-14:/private:ro,Z
      - node-14:/var/lib/lemd

  node-15:
    <<: *node
    command: ["container", "/private/15.toml", "--day", "2025-06-02", "--made-up-readings"]
    volumes:
      - ./market.toml:/market/market.toml:ro,z
      - ./public:/market/public:ro,z
      - certs:/market/certs
      - ./private/node-15:/private:ro,Z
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
