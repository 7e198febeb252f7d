# How packages are built: unpack, patch, build, check and install, as in nixpkgs.
{ platform, toolchain }:
rec {
  # A derivation whose builder is a shell script, with the toolchain on its PATH.
  run = attrs: script: derivation ({
    system = platform;
    builder = "${toolchain}/bin/sh";
    args = [ "-o" "pipefail" "-euc" script ];
    PATH = "${toolchain}/bin";
  } // attrs);

  mkDerivation =
    { pname
    , src
    , debian ? null # Debian's tarball, whose series of patches is applied.
    , patches ? [ ]
    , libraries ? [ ]
    , outputs ? [ "out" ]
    , build
    , check ? ""
    , install
    }:
    let
      flags = library: "-I${library.dev or library}/include -L${library}/lib -Wl,-rpath,${library}/lib";
    in
    run {
      name = "${pname}-${src.version}";
      inherit src debian patches outputs;
      doCheck = check != "";
      NIX_CFLAGS = map flags libraries ++ [ "-Wl,-rpath,${placeholder "out"}/lib" ];
    } ''
      # The sandbox has no /bin/sh, and this shell prefers its own lesser `ar` and `patch` to those on PATH.
      make() { command make SHELL=$builder AR=${toolchain}/bin/ar RANLIB=true "$@"; }
      patch() { ${toolchain}/bin/patch -p1 "$@"; }
      copyInto() { mkdir -p $1 && cp -RP -t "$@"; }
      unpack() {
        case $1 in *.gz) gunzip ;; *.bz2) bunzip2 ;; *.xz) unxz ;; esac < $1 | tar -x ''${2-}
      }

      mkdir source && cd source
      unpack $src --strip-components=1
      if [ -n "$debian" ]; then
        unpack $debian
        patches="$(sed -n 's|^[^# ][^ ]*|debian/patches/&|p' debian/patches/series | cut -d' ' -f1) $patches"
      fi
      for file in $patches; do patch -i $file; done

      ${build}
      ${check}
      ${install}
    '';
}
