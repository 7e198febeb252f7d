# Evaluates packaging/module.nix against the little of nixpkgs that it calls, since the tests have
# no nixpkgs. It checks the module's own logic, and nothing of NixOS's option types.
let
  inherit (builtins) attrNames concatStringsSep isAttrs mapAttrs toJSON;
  lib = rec {
    mkOption = option: option;
    mkEnableOption = _: { default = false; };
    mkIf = condition: value: if condition then value else { };
    optionalAttrs = mkIf;
    optionalString = condition: text: if condition then text else "";
    escapeShellArg = text: "'${text}'";
    mapAttrsToList = f: set: map (name: f name set.${name}) (attrNames set);
    recursiveUpdate = old: new:
      old // mapAttrs (name: value: if isAttrs value then recursiveUpdate (old.${name} or { }) value else value) new;
    types = { };
  };
  pairs = between: set: concatStringsSep between (lib.mapAttrsToList (name: value: "${name} = ${toml value}") set);
  toml = value: if isAttrs value then "{ ${pairs ", " value} }" else toJSON value;
  pkgs = {
    formats.toml = _: { generate = _: value: "<<${pairs "\n" value}<<"; };
    callPackage = _: _: "/attest";
    writeShellScript = name: _: "/${name}";
    coreutils = "/coreutils";
    git = "/git";
  };
  module = import ../../../../packaging/module.nix {
    inherit lib pkgs;
    config = {
      networking.hostName = "machine";
      nix.package = "/nix";
      services.attest = mapAttrs (_: option: option.default) module.options.services.attest // {
        enable = true;
        openFirewall = true;
        cacheKey = "machine-attest-cache:key";
        settings.network.mdns = false;
      };
    };
  };
in
module.config
