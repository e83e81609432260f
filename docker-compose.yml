# Servers for the tests and the example. They have no passwords, and listen on loopback only.

x-health: &health
  interval: 3s
  timeout: 3s
  retries: 40

x-example: &example
  image: python:3.13-slim
  volumes: [".:/src:ro"]
  working_dir: /src/examples
  environment:
    RESULT_BACKEND: sqlresults+postgresql://postgres@pgbouncer:5432/postgres
    BROKER_URL: redis://redis:6379/0
  depends_on:
    pgbouncer: { condition: service_healthy }
    redis: { condition: service_healthy }

x-citus: &citus
  image: citusdata/citus:13
  profiles: [citus]
  healthcheck:
    <<: *health
    test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "postgres"]
  command: [postgres, -c, wal_level=logical]

services:
  postgres:
    image: postgres:18
    environment: { POSTGRES_HOST_AUTH_METHOD: trust }
    ports: ["127.0.0.1:5432:5432"]
    healthcheck:
      <<: *health
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "postgres"]

  pgbouncer:
    image: edoburu/pgbouncer:latest
    environment:
      DB_HOST: postgres
      DB_USER: postgres
      DB_PASSWORD: unused # the image lists a user, as trust requires, only if it has a password
      AUTH_TYPE: trust
      POOL_MODE: transaction
    ports: ["127.0.0.1:6432:5432"]
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      <<: *health
      test: ["CMD", "pg_isready", "-h", "127.0.0.1"]

  # docker compose --profile citus up, then TEST_CITUS=postgresql://postgres@127.0.0.1:5440/postgres
  # The nodes share one network, so that each has the same address inside it and outside.
  citus:
    <<: *citus
    environment: { POSTGRES_HOST_AUTH_METHOD: trust, PGPORT: 5440 }
    ports: ["127.0.0.1:5440-5442:5440-5442"]

  citus-worker-1:
    <<: *citus
    environment: { POSTGRES_HOST_AUTH_METHOD: trust, PGPORT: 5441 }
    network_mode: service:citus

  citus-worker-2:
    <<: *citus
    environment: { POSTGRES_HOST_AUTH_METHOD: trust, PGPORT: 5442 }
    network_mode: service:citus

  citus-join:
    <<: *citus
    network_mode: service:citus
    healthcheck: { disable: true }
    depends_on:
      citus: { condition: service_healthy }
      citus-worker-1: { condition: service_healthy }
      citus-worker-2: { condition: service_healthy }
    command: >
      psql -h 127.0.0.1 -p 5440 -U postgres
      -c "SELECT citus_set_coordinator_host('127.0.0.1', 5440)"
      -c "SELECT citus_add_node('127.0.0.1', 5441)"
      -c "SELECT citus_add_node('127.0.0.1', 5442)"

  mariadb:
    image: mariadb:10.11
    environment: { MARIADB_ALLOW_EMPTY_ROOT_PASSWORD: "1" }
    ports: ["127.0.0.1:3306:3306"]
    healthcheck:
      <<: *health
      test: ["CMD", "healthcheck.sh", "--connect", "--innodb_initialized"]

  mysql:
    image: mysql:8.4
    environment: { MYSQL_ALLOW_EMPTY_PASSWORD: "1" }
    ports: ["127.0.0.1:3307:3306"]
    healthcheck:
      <<: *health
      test: ["CMD", "mysqladmin", "ping", "-h", "127.0.0.1"]

  redis:
    image: redis:7
    ports: ["127.0.0.1:6379:6379"]
    healthcheck:
      <<: *health
      test: ["CMD", "redis-cli", "ping"]

  worker:
    <<: *example
    command: sh -c "pip install -q '/src[psycopg]' 'celery[redis]' && exec celery -A tasks worker"
    healthcheck:
      <<: *health
      interval: 15s
      timeout: 15s
      test: ["CMD", "celery", "-A", "tasks", "inspect", "ping"]

  beat:
    <<: *example
    command: >
      sh -c "pip install -q '/src[psycopg]' 'celery[redis]'
      && exec celery -A tasks beat --schedule /tmp/schedule --pidfile /tmp/beat.pid"
    healthcheck:
      <<: *health
      test: ["CMD", "test", "-s", "/tmp/beat.pid"]
