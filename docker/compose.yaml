# A trainer, an MLflow server and its PostgreSQL database. From the repository's root:
#   echo "POSTGRES_PASSWORD=$(openssl rand -hex 16)" > docker/.env
#   docker compose -f docker/compose.yaml up
# The UI is then at http://127.0.0.1:5000.
name: pagnn

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile
  args:
    TORCH_BUILD: ${TORCH_BUILD:-cpu}

services:
  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set it in docker/.env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, mlflow]
      interval: 2s
      retries: 30

  mlflow:
    build: *build
    restart: unless-stopped
    entrypoint: [mlflow]
    command:
      - server
      - --backend-store-uri=postgresql+psycopg2://mlflow@/mlflow
      - --artifacts-destination=artifacts
      - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
      - --workers=2
    environment:
      MLFLOW_HOST: 0.0.0.0  # Inside the container. The host publishes it on loopback alone.
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      PGHOST: database
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set it in docker/.env}
    ports:
      - 127.0.0.1:5000:5000
    volumes:
      - artifacts:/home/pagnn/data
    depends_on:
      database:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5000/health')"]
      interval: 5s
      retries: 30

  trainer:
    build: *build
    command: [fit, --config, precoding/pagnn, --run.dir, mlruns/compose, --then_test]
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
    init: true  # As process 1, the trainer would ignore the signal that a dying rank sends it.
    stop_grace_period: 1m  # Time to save a checkpoint on `docker compose stop`.
    volumes:
      - runs:/home/pagnn/data
    depends_on:
      mlflow:
        condition: service_healthy

volumes:
  artifacts:
  database:
  runs:
