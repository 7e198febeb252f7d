# The top of the system: links to every program, as in a NixOS profile, and a test that runs each.
{ packages, stdenv, toolchain }:
with packages;
stdenv.run {
  name = "system";
  programs = [ bzip2 cjson figlet lua minizip pigz xxhash ];

  # It needs no file outside the store, not even /proc or /dev, so it uses only the shell's built-in commands.
  selftest = ''
    #!${toolchain}/bin/sh
    set -eu -o pipefail
    top=${placeholder "out"}
    bin=$top/bin

    expect() {
      case $3 in
      *"$2"*) echo "$1 works" ;;
      *) echo "$1 printed: $3" >&2 && exit 1 ;;
      esac
    }
    expect bzip2 hello "$(echo hello | $bin/bzip2 | $bin/bzip2 -d)"
    expect cjson '"Sunday", "Monday"' "$($bin/cjson-demo)"
    expect figlet '| |__| (_) |' "$($bin/figlet Lo)"
    expect lua 1024 "$($bin/lua -e 'print(1 << 10)')"
    expect lpeg 1234 "$(LUA_CPATH='${lpeg}/lib/lua/?.so' $bin/lua -l lpeg -e 'print(lpeg.C(lpeg.R"09"^1):match"1234x")')"
    expect minizip hello.txt "$($bin/miniunzip -l $top/share/hello.zip)"
    expect pigz hello "$(echo hello | $bin/pigz | $bin/pigz -d)"
    expect xxhash ef46db3751d8e999 "$(: | $bin/xxhsum -)"
    echo "the system works"
  '';
} ''
  mkdir -p $out/bin $out/share
  for package in $programs; do ln -s $package/bin/* $out/bin; done
  printf %s "$selftest" > $out/bin/selftest
  chmod +x $out/bin/selftest

  echo hello > hello.txt
  touch -t 200001010000 hello.txt
  $out/bin/minizip $out/share/hello.zip hello.txt
''
