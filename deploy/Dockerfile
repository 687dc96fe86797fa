# From the top of the repository: docker build -f deploy/Dockerfile -t edgeflock .
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY edgeflock /src/edgeflock
COPY agents /src/agents
COPY coordinator /src/coordinator
COPY crypto /src/crypto
COPY model /src/model
COPY protocol /src/protocol
RUN pip install --no-cache-dir -c /src/constraints.txt /src "ray[default]" && rm -rf /src
COPY deploy/edgeflock-node /usr/local/bin/

RUN useradd --create-home --uid 1000 edgeflock
USER edgeflock
WORKDIR /home/edgeflock
# Unless its home has this file, Ray asks cloud metadata addresses where it is.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["edgeflock", "--help"]
