name: attest
description: Builds Nix derivations once, signs what they gave, and appends that to a published log.
inputs:
  targets:
    description: What to attest, such as `.#hello`. Spaces or line ends separate several.
    required: true
  key:
    description: The secret key, from `nix key generate-secret`. It must sign nowhere else.
    required: true
  log:
    description: Where the key's log is, as s3://BUCKET/PREFIX. The AWS_ variables of the job hold the credentials.
    required: true
  flags:
    description: More flags for `attest ci`, such as `--nars` or `--closure`.
    default: ""
runs:
  using: composite
  steps:
    # This step has no key, so the crates' build scripts cannot read it.
    - name: Install attest
      shell: bash
      run: command -v attest || cargo install --locked --path "$GITHUB_ACTION_PATH/../../attest-cli"
    - name: Build, attest and publish
      shell: bash
      env:
        ATTEST_KEY: ${{ inputs.key }}
        ATTEST_LOG_PLACE: ${{ inputs.log }}
        ATTEST_TARGETS: ${{ inputs.targets }}
        ATTEST_FLAGS: ${{ inputs.flags }}
      run: set -f; attest ci --log "$ATTEST_LOG_PLACE" $ATTEST_FLAGS -- $ATTEST_TARGETS
