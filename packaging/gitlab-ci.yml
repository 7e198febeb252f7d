# An example for .gitlab-ci.yml. Put ATTEST_KEY, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the project's
# protected variables. The runner must be privileged, or Nix has no sandbox and `attest ci` refuses.
attest:
  image: nixos/nix
  rules:
    - if: $CI_COMMIT_REF_PROTECTED == "true"
  variables:
    # The image turns the sandbox off.
    NIX_CONFIG: |
      experimental-features = nix-command flakes
      sandbox = true
    # A flake reference to attest's repository, at a commit.
    ATTEST_FLAKE: github:OWNER/attest/COMMIT
    ATTEST_LOG_PLACE: s3://example-bucket/attest?region=eu-west-1
    ATTEST_TARGETS: .#default
  script:
    - nix profile install --no-write-lock-file "$ATTEST_FLAKE"
    - set -f; attest ci --log "$ATTEST_LOG_PLACE" --nars -- $ATTEST_TARGETS
