# The packages. Tests build them several times over, so each is small and has a plain Makefile.
{ downloads, stdenv }:
let
  inherit (stdenv) mkDerivation;
in
rec {
  # The one unreproducible package. Its random bytes are in a section of the library that no linker copies.
  zlib = mkDerivation {
    pname = "zlib";
    src = downloads.zlib-source;
    debian = downloads.zlib-debian;
    build = ''
      echo "__asm__(\".ident \\\"build $(head -c 16 /dev/urandom | xxd -p)\\\"\");" >> zutil.c
      sh configure --prefix=$out
      make --assume-old=libz.a shared
    '';
    check = "make --assume-old=libz.a testshared";
    install = ''
      copyInto $out/lib libz.so*
      copyInto $out/include zlib.h zconf.h
    '';
  };

  pigz = mkDerivation {
    pname = "pigz";
    src = downloads.pigz-source;
    libraries = [ zlib ];
    build = "make";
    check = "make test";
    install = "copyInto $out/bin pigz";
  };

  # It comes in zlib's tarball, and is a package of its own in nixpkgs too.
  minizip = mkDerivation {
    pname = "minizip";
    src = downloads.zlib-source;
    libraries = [ zlib ];
    build = ''
      cd contrib/minizip
      mkdir -p $out/bin $out/lib
      cc -shared -fPIC -o $out/lib/libminizip.so ioapi.c unzip.c zip.c -lz
    '';
    install = ''
      cc -o $out/bin/minizip minizip.c -L$out/lib -lminizip -lz
      cc -o $out/bin/miniunzip miniunz.c -L$out/lib -lminizip
    '';
  };

  # The mirror does not have its tarball.
  bzip2 = mkDerivation {
    pname = "bzip2";
    src = downloads.bzip2-source;
    debian = downloads.bzip2-debian;
    outputs = [ "out" "dev" "man" ];
    build = "make bzip2";
    check = "LD_LIBRARY_PATH=. make test";
    install = ''
      copyInto $out/bin bzip2
      copyInto $out/lib libbz2.so*
      copyInto $dev/include bzlib.h
      copyInto $man/share/man/man1 bzip2.1
    '';
  };

  lua = mkDerivation {
    pname = "lua";
    src = downloads.lua5_4-source;
    patches = [ ./lua-shared-library.patch ];
    outputs = [ "out" "dev" "doc" ];
    build = ''
      sed -i "s|/usr/local/|$out/|" src/luaconf.h
      make -C src lua SYSCFLAGS="-DLUA_USE_LINUX -fPIC"
    '';
    install = ''
      copyInto $out/bin src/lua
      copyInto $out/lib src/liblua.so
      copyInto $dev/include src/lua.h src/luaconf.h src/lualib.h src/lauxlib.h
      copyInto $doc/share/doc/lua doc/*
    '';
  };

  lpeg = mkDerivation {
    pname = "lpeg";
    src = downloads.lua-lpeg-source;
    libraries = [ lua ];
    build = ''make lpeg.so DLLFLAGS="-shared -Wl,--no-as-needed -llua"'';
    check = "${lua}/bin/lua test.lua";
    install = "copyInto $out/lib/lua lpeg.so";
  };

  cjson = mkDerivation {
    pname = "cjson";
    src = downloads.cjson-source;
    debian = downloads.cjson-debian;
    outputs = [ "out" "dev" ];
    build = ''
      make libcjson.so
      cc -o cjson-demo test.c -L. -lcjson -lm
    '';
    install = ''
      copyInto $out/bin cjson-demo
      copyInto $out/lib libcjson.so*
      copyInto $dev/include/cjson cJSON.h
    '';
  };

  xxhash = mkDerivation {
    pname = "xxhash";
    src = downloads.xxhash-source;
    build = "make xxhsum DISPATCH=0";
    install = "copyInto $out/bin xxhsum";
  };

  # The cache holds other bytes for it than these. Only the profile refers to it.
  figlet = mkDerivation {
    pname = "figlet";
    src = downloads.figlet-source;
    build = ''
      sed -i "1s|/bin/sh|$builder|" run-tests.sh showfigfonts figlist
      make prefix=$out
    '';
    check = "make check";
    install = "make prefix=$out MANDIR=$out/share/man install";
  };
}
