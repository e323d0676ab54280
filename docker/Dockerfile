# Build from the repository's root:
#   docker build -f docker/Dockerfile -t pagnn .
#   docker build -f docker/Dockerfile -t pagnn --build-arg TORCH_BUILD=cu130 .
FROM python:3.11-slim

# One of PyTorch's wheel indexes, or empty for whichever build pip finds by itself.
ARG TORCH_BUILD=cpu
ENV PYTHONUNBUFFERED=1 MLFLOW_DISABLE_TELEMETRY=true GIT_PYTHON_REFRESH=quiet

# On a GPU, PyTorch hands some products to Triton, which needs a C compiler.
# --model.compile needs one for C++.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev g++ \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/pagnn
COPY constraints.txt ./
# torch comes first, so that a change to the code reuses this layer.
RUN pip install --no-cache-dir "$(grep ^torch== constraints.txt)" \
    ${TORCH_BUILD:+--index-url="https://download.pytorch.org/whl/$TORCH_BUILD"}
COPY pyproject.toml README.md ./
COPY configs configs
COPY pagnn_lightning pagnn_lightning
RUN pip install --no-cache-dir --constraint constraints.txt ".[postgres]"

RUN useradd --create-home --uid 1000 pagnn && install --directory --owner pagnn /home/pagnn/data
USER 1000
WORKDIR /home/pagnn/data
ENTRYPOINT ["pagnn"]
CMD ["--help"]
