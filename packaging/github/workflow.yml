# An example for .github/workflows/attest.yml. Put the owner of attest's repository and a commit in its `uses`.
name: attest
# Never on pull requests, since whoever can change this file can sign with the key.
on:
  push:
    branches: [main]
permissions:
  contents: read
jobs:
  attest:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      # attest rebuilds what the store has already in a store of its own, which takes user namespaces.
      - run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - uses: cachix/install-nix-action@v31
        with:
          extra_nix_config: sandbox = true
      - uses: OWNER/attest/packaging/github@COMMIT
        with:
          targets: .#default
          key: ${{ secrets.ATTEST_KEY }}
          log: s3://example-bucket/attest?region=eu-west-1
          flags: --nars
        env:
          AWS_ACCESS_KEY_ID: ${{ secrets.AWS_ACCESS_KEY_ID }}
          AWS_SECRET_ACCESS_KEY: ${{ secrets.AWS_SECRET_ACCESS_KEY }}
