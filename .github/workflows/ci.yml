name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  # The script needs Debian 12. Its lints and its ceilings on instructions go with one compiler.
  everything:
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          # .ci/consumer has cargo fetch from this checkout.
          fetch-depth: 0
      - run: git config --global --add safe.directory '*'
      - run: .ci/run

  # On real machines, where the script can only emulate or type-check.
  native:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu }
          - { os: ubuntu-latest, target: x86_64-unknown-linux-musl, static: true }
          - { os: macos-latest, target: aarch64-apple-darwin }
          - { os: windows-latest, target: x86_64-pc-windows-msvc }
          - { os: windows-latest, target: i686-pc-windows-msvc }
    name: ${{ matrix.target }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      TARGET_TRIPLE: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup update stable --no-self-update && rustup default stable
      - run: rustup target add "$TARGET_TRIPLE"
      - name: The default fast paths
        run: cargo test --no-fail-fast --target "$TARGET_TRIPLE" --features allocator-api2,malloc,serde,tasks
      # A static program can load neither a GPU driver nor an extension.
      - name: All features
        if: ${{ !matrix.static }}
        run: cargo test --no-fail-fast --target "$TARGET_TRIPLE" --all-features
      - name: In a shared library
        if: ${{ !matrix.static }}
        run: cargo test --target "$TARGET_TRIPLE" --manifest-path tests/extension/Cargo.toml

  preload-on-arm:
    runs-on: ubuntu-24.04-arm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: rustup update stable --no-self-update && rustup default stable
      - run: .ci/preload
