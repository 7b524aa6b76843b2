# nzbox is on no registry, so this builds it from source. Under Settings, Secrets and variables, Actions, set:
#   NZBOX_GIT   the URL of a Git repository that holds nzbox
#   NZBOX_REV   optional: a tag or a commit. A change to it also renews the cached build
name: Test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    env:
      NZBOX_GIT: ${{ vars.NZBOX_GIT }}
      NZBOX_REV: ${{ vars.NZBOX_REV }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup update stable && rustup target add wasm32-wasip2
      - id: nzbox
        uses: actions/cache@v4
        with:
          path: ~/.cargo/bin/nzbox
          key: nzbox-${{ runner.os }}-${{ vars.NZBOX_GIT }}-${{ vars.NZBOX_REV }}
      - name: Install nzbox
        if: steps.nzbox.outputs.cache-hit != 'true'
        run: |
          : "${NZBOX_GIT:?set this repository variable to the URL of a Git repository that holds nzbox}"
          cargo install --locked --git "$NZBOX_GIT" ${NZBOX_REV:+--rev "$NZBOX_REV"} nzbox
      - run: cargo test
      - run: nzbox test --junit target/junit.xml
      - run: nzbox build --output {{name}}.wasm
      - uses: actions/upload-artifact@v4
        with:
          name: {{name}}
          path: {{name}}.wasm
