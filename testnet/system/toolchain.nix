# Unpacks what scripts/pack-toolchain packed, and makes it run from the store. Every program's C library is here.
{ platform, tarball }:
derivation {
  name = "bootstrap-toolchain";
  system = platform;
  builder = "${./busybox}/busybox";
  args = [ "sh" "-euc" ''
    $builder mkdir tools && $builder --install -s tools && export PATH=$PWD/tools
    mkdir $out && tar -xzf ${tarball} -C $out && mv $out/patchelf .

    loader=$(echo $out/lib/ld-linux*)
    patchelf() { $loader --library-path patchelf patchelf/patchelf "$@"; }
    for program in $out/bin/* $out/libexec/gcc $out/libexec/cc1; do
      # An RPATH, unlike a RUNPATH, also serves the libraries, which therefore need no patching.
      patchelf --force-rpath --set-rpath $out/lib $program
      # patchelf 0.18 leaves gcc 14's cc1 crashing if this comes first, or in the same call.
      patchelf --set-interpreter $loader $program
    done

    cp $builder $out/bin/busybox
    for applet in $($builder --list); do
      [ -e $out/bin/$applet ] || ln -s busybox $out/bin/$applet
    done

    # The last flags win over a Makefile's. Optimising is slow, and a build-id is a hash over store paths,
    # which would change with every dependency's path.
    cat > $out/bin/gcc <<END
    #!$out/bin/sh
    exec $out/libexec/gcc -B$out/libexec -B$out/lib -B$out/bin --sysroot=$out -nostdinc "\$@" \''${NIX_CFLAGS-} \\
      -isystem $out/libexec/include -isystem $out/include -O0 -g0 -pipe -fno-use-linker-plugin -static-libgcc \\
      -Wl,--build-id=none,--dynamic-linker=$loader,-rpath,$out/lib
    END
    chmod +x $out/bin/gcc
    ln -s gcc $out/bin/cc
  '' ];
}
