# A small system of real packages, built with real gcc. attest-testnet copies this folder and puts two things
# beside this file: ./busybox, which unpacks the toolchain, and ./downloads.json, which lists the tarballs.
{ }:
let
  listing = builtins.fromJSON (builtins.readFile ./downloads.json);
  inherit (listing) platform;

  fetch = _: file: import <nix/fetchurl.nix> {
    inherit (file) name sha256;
    url = "${listing.mirror}/${file.name}";
  } // { inherit (file) version; };

  # `zlib-source` is upstream's tarball, and `zlib-debian` holds Debian's patches to it.
  downloads = builtins.mapAttrs fetch listing.files;
  toolchain = import ./toolchain.nix { inherit platform; tarball = downloads.toolchain-source; };
  stdenv = import ./stdenv.nix { inherit platform toolchain; };
  packages = import ./packages.nix { inherit downloads stdenv; };
in
downloads // packages // {
  inherit toolchain;
  system = import ./profile.nix { inherit packages stdenv toolchain; };
}
