# Evaluates packaging/module.nix against the little of nixpkgs that it calls, since the tests have
# no nixpkgs. It checks the module's own logic, and nothing of NixOS's option types.
{ asFiles ? true # Whether what it generates goes into the store, or else stands in place of its path.
, path ? ../../../../packaging/module.nix
, hostName ? "machine"
, chosen ? { enable = true; openFirewall = true; cacheKey = "machine-attest-cache:key"; settings.network.mdns = false; }
}:
let
  inherit (builtins) attrNames concatStringsSep isAttrs isList mapAttrs toFile toJSON;
  lib = rec {
    mkOption = option: option;
    mkEnableOption = _: { default = false; };
    mkIf = condition: value: if condition then value else { };
    mkDefault = value: value;
    mkForce = value: { forced = value; };
    optionalAttrs = mkIf;
    optionalString = condition: text: if condition then text else "";
    escapeShellArg = text: "'${text}'";
    mapAttrsToList = f: set: map (name: f name set.${name}) (attrNames set);
    recursiveUpdate = old: new:
      old // mapAttrs (name: value: if isAttrs value then recursiveUpdate (old.${name} or { }) value else value) new;
    types = { };
  };
  pairs = between: set: concatStringsSep between (lib.mapAttrsToList (name: value: "${name} = ${toml value}") set);
  toml = value:
    if isAttrs value then "{ ${pairs ", " value} }"
    else if isList value then "[${concatStringsSep ", " (map toml value)}]"
    else toJSON value;
  file = name: text: if asFiles then toFile name text else "<<${text}<<";
  pkgs = {
    formats.toml = _: { generate = name: value: file name (pairs "\n" value); };
    callPackage = _: _: "/usr/local";
    writeShellScript = file;
    coreutils = "/coreutils";
    git = "/git";
  };
  module = import path {
    inherit lib pkgs;
    config = {
      networking = { inherit hostName; };
      nix.package = "/nix";
      users.users.alice.group = "alice";
      services.attest = mapAttrs (_: option: option.default) module.options.services.attest // chosen;
    };
  };
in
module.config
