name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    container:
      image: rust:1.95-bookworm
      # The deployment and interoperability tests make network namespaces and images.
      options: --privileged
    steps:
      - uses: actions/checkout@v6
        with:
          # The interoperability tests build an earlier release.
          fetch-depth: 0
      - run: git config --global --add safe.directory "$PWD"
      - run: bash .ci/run
