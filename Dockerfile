# PyPI's torch carries its own CUDA libraries, so one image serves GPU hosts and plain ones:
#   docker build -t torchsep .
#   docker run --rm --gpus all --user "$(id -u)" -v "$PWD:/data" torchsep demo
# Leave out --gpus all to run on the CPU. That torch is for CUDA 13, which needs driver 580. For an
# older driver, build with --build-arg TORCH_INDEX=https://download.pytorch.org/whl/cu126
FROM python:3.11-slim-bookworm

# torch.compile needs a compiler when it runs.
RUN apt-get update && apt-get install -y --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*

ARG TORCH_INDEX=""
RUN if [ -n "$TORCH_INDEX" ]; then \
      pip install --no-cache-dir --index-url "$TORCH_INDEX" torch torchaudio; fi

COPY pyproject.toml README.md LICENSE NOTICE /src/
COPY conf /src/conf
COPY torchsep /src/torchsep
RUN pip install --no-cache-dir "/src[hdf5,launchers,lhotse]" && rm -rf /src

# Any user id can run it: caches go to /tmp, and torch finds a user name.
ENV HOME=/tmp USER=torchsep NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /data
ENTRYPOINT ["torchsep"]
CMD ["--help"]
