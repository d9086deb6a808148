# In the checkout: docker build -t lemd -f deploy/Dockerfile .

# The full image has a compiler, for a processor for which a library has no wheel.
FROM python:3.11-bookworm AS build
COPY pyproject.toml README.md LICENSE /src/
COPY configs /src/configs
COPY lemd /src/lemd
RUN python -m venv /opt/lemd \
    && /opt/lemd/bin/pip wheel --no-cache-dir --no-deps --wheel-dir /src/dist /src \
    && /opt/lemd/bin/pip install --no-cache-dir /src/dist/lemd-*.whl \
    && /opt/lemd/bin/pip uninstall --yes pip \
    && find /opt/lemd/lib/python*/site-packages/scipy /opt/lemd/lib/python*/site-packages/cvxpy \
        -type d -name tests -prune -exec rm -r {} +

FROM python:3.11-slim-bookworm
COPY --from=build /opt/lemd /opt/lemd
# A new volume takes the mode of the folder that it covers. With these, it suits whichever user owns
# the private files; the daemon keeps its key and its state to itself.
RUN install -d -m 1777 /var/lib/lemd /market/certs
ENV PATH=/opt/lemd/bin:$PATH
USER 10001:10001
HEALTHCHECK --interval=30s --timeout=10s --start-period=3m \
    CMD ["python", "-Ic", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464, timeout=5); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["lemd"]
CMD ["--help"]
