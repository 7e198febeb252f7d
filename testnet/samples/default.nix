# The sample packages. attest-testnet copies this folder and puts three sources beside this file:
# ./busybox (the shell), ./toolchain (tcc and musl) and ./lua (the Lua 5.4 sources).
{ }:
rec {
  # A derivation whose builder is a shell script, with `cc` and `link` for static C programs.
  mk = name: attrs: script: derivation ({
    inherit name;
    system = builtins.currentSystem;
    builder = "${./busybox}/busybox";
    args = [ "sh" "-euc" ''
      $builder mkdir bin && $builder --install -s bin && export PATH=$PWD/bin
      ${script}
    '' ];
  } // attrs);

  mkC = name: attrs: script: mk name attrs ''
    tools=${./toolchain}
    tcc() { $tools/ld.so --library-path $tools $tools/tcc "$@"; }
    cc() { tcc -nostdinc -I$tools/include -I$tools/tcc-include "$@"; }
    link() {
      tcc -nostdlib -static $tools/lib/crt1.o $tools/lib/crti.o "$@" \
        $tools/lib/libc.a $tools/lib/libtcc1.a $tools/lib/crtn.o
    }
    ${script}
  '';

  # A third-party library, with two outputs.
  lua = mkC "lua-5.4" { outputs = [ "out" "dev" ]; } ''
    for source in ${./lua}/*.c; do cc -c $source -o $(basename $source .c).o; done
    mkdir -p $out/lib $dev/include
    tcc -ar rcs $out/lib/liblua.a *.o
    cp ${./lua}/lua.h ${./lua}/luaconf.h ${./lua}/lualib.h ${./lua}/lauxlib.h $dev/include
    echo $out/lib/liblua.a > $dev/libs
  '';

  # The chain words <- greeting <- hello. Each refers to itself and to the one before.
  words = mk "words-1.0" { } ''
    mkdir $out
    echo "Hello" > $out/hello.txt
    ln -s $out/hello.txt $out/default.txt
  '';

  greeting = mk "greeting-1.0" { } ''
    mkdir $out
    echo "return io.lines('${words}/default.txt')()" > $out/word.lua
    echo "return dofile('$out/word.lua') .. ' from ' .. _VERSION" > $out/greeting.lua
  '';

  hello = mkC "hello-1.0" { } ''
    mkdir -p $out/bin $out/share
    echo "print(dofile('${greeting}/greeting.lua'))" > $out/share/main.lua
    cc -I${lua.dev}/include -DSCRIPT="\"$out/share/main.lua\"" -c ${./hello.c} -o hello.o
    link hello.o $(cat ${lua.dev}/libs) -o $out/bin/hello
  '';

  # One file that holds its own path: the case on which Nix versions compute different addresses.
  self = mk "self" { } "echo $out > $out";

  # Refers at run time to a source, which no one builds.
  script = mk "script-1.0" { } ''
    mkdir -p $out/bin
    printf '#!%s sh\necho scripted\n' ${./busybox}/busybox > $out/bin/script
    chmod +x $out/bin/script
  '';

  unreproducible = mk "unreproducible-1.0" { } ''
    mkdir $out
    echo "the same everywhere" > $out/readme
    head -c 16 /dev/urandom | od -An -tx1 > $out/build-id
  '';

  broken = mkC "broken-1.0" { } ''
    echo 'int main(void) { return no_such_variable; }' > broken.c
    cc -c broken.c -o $out
  '';
}
