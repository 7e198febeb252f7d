# services.attest, for NixOS. Its hardening is that of attest.service and builder.conf.
{ config, lib, pkgs, ... }:

let
  inherit (lib) mkEnableOption mkIf mkOption types;
  cfg = config.services.attest;
  toml = pkgs.formats.toml { };
  home = "/var/lib/attest";
  attest = "${cfg.package}/bin/attest --home ${home}";

  settings = lib.recursiveUpdate {
    version = 1;
    network.listen = [
      "/ip4/0.0.0.0/tcp/${toString cfg.port}"
      "/ip4/0.0.0.0/udp/${toString cfg.port}/quic-v1"
    ];
    http.listen = "127.0.0.1:7340";
    builder.enabled = false;
    keys = builtins.mapAttrs (name: _: "/run/credentials/attest.service/${name}") cfg.keyFiles;
  } cfg.settings;

  hook = pkgs.writeShellScript "attest-hook" ''
    ${attest} hook -- "$@"
    exit 0
  '';
in
{
  options.services.attest = {
    enable = mkEnableOption "the attest node";
    hook = mkEnableOption "rebuilding and attesting what this machine builds";
    openFirewall = mkEnableOption "the peers' port in the firewall";
    package = mkOption {
      type = types.package;
      default = pkgs.callPackage ./package.nix { };
      description = "The attest package.";
    };
    name = mkOption {
      type = types.str;
      default = config.networking.hostName;
      description = "The name in the keys that the first start makes.";
    };
    port = mkOption {
      type = types.port;
      default = 7341;
      description = "The TCP and UDP port for peers.";
    };
    settings = mkOption {
      inherit (toml) type;
      default = { };
      description = "The contents of config.toml.";
    };
    policy = mkOption {
      type = types.nullOr toml.type;
      default = null;
      description = "The contents of policy.toml, or null to leave it to `attest trust`.";
    };
    keyFiles = mkOption {
      type = types.attrsOf types.str;
      default = { };
      description = "Files with the `signing`, `network` or `cache` secret key, outside the Nix store.";
    };
    cacheKey = mkOption {
      type = types.nullOr types.str;
      default = null;
      description = "The cache key from `attest id`. Once it is set, Nix installs from this node.";
    };
  };

  config = mkIf cfg.enable {
    assertions = [{
      assertion = cfg.hook -> settings.builder.enabled;
      message = "services.attest.hook needs services.attest.settings.builder.enabled.";
    }];

    users.users.attest = { isSystemUser = true; group = "attest"; inherit home; };
    users.groups.attest = { };
    environment.systemPackages = [ cfg.package ];

    networking.firewall = mkIf cfg.openFirewall {
      allowedTCPPorts = [ cfg.port ];
      allowedUDPPorts = [ cfg.port ];
    };

    nix.settings = lib.optionalAttrs (cfg.cacheKey != null) {
      substituters = [ "http://${settings.http.listen}" ];
      trusted-public-keys = [ cfg.cacheKey ];
      narinfo-cache-negative-ttl = 0;
    } // lib.optionalAttrs cfg.hook {
      post-build-hook = "${hook}";
      diff-hook = "${hook}";
      run-diff-hook = true;
    };

    systemd.services.attest = {
      description = "attest, a peer-to-peer reproducibility network for Nix";
      wantedBy = [ "multi-user.target" ];
      wants = [ "network-online.target" ];
      after = [ "network-online.target" "nix-daemon.socket" ];
      path = [ config.nix.package pkgs.git ];
      environment = { HOME = home; XDG_CACHE_HOME = "/var/cache/attest"; NIX_REMOTE = "daemon"; };

      preStart = ''
        [ -e ${home}/keys ] || ${attest} init --name ${lib.escapeShellArg cfg.name}
        ln -sfn ${toml.generate "attest-config.toml" settings} ${home}/config.toml
      '' + lib.optionalString (cfg.policy != null) ''
        ln -sfn ${toml.generate "attest-policy.toml" cfg.policy} ${home}/policy.toml
      '' + lib.optionalString cfg.hook ''
        install -d -m 1733 ${home}/spool
      '';

      serviceConfig = {
        Type = "notify";
        User = "attest";
        Group = "attest";
        ExecStart = "${attest} node";
        ExecReload = "${pkgs.coreutils}/bin/kill -HUP $MAINPID";
        Restart = "on-failure";
        RestartSec = 5;
        KillMode = "mixed";
        LimitNOFILE = 65536;
        LoadCredential = lib.mapAttrsToList (name: file: "${name}:${file}") cfg.keyFiles;
        StateDirectory = "attest";
        StateDirectoryMode = "0711";
        CacheDirectory = "attest";
        CacheDirectoryMode = "0700";
        UMask = "0077";

        CapabilityBoundingSet = "";
        NoNewPrivileges = true;
        PrivateDevices = true;
        PrivateTmp = true;
        ProtectClock = true;
        ProtectControlGroups = true;
        ProtectHome = true;
        ProtectKernelModules = true;
        ProtectSystem = "strict";
        RemoveIPC = true;
        RestrictRealtime = true;
        RestrictSUIDSGID = true;
        SystemCallErrorNumber = "EPERM";
      } // lib.optionalAttrs (!settings.builder.enabled) {
        LockPersonality = true;
        MemoryDenyWriteExecute = true;
        ProtectHostname = true;
        ProtectKernelLogs = true;
        ProtectKernelTunables = true;
        ProtectProc = "invisible";
        RestrictAddressFamilies = "AF_UNIX AF_INET AF_INET6 AF_NETLINK";
        RestrictNamespaces = true;
        SystemCallArchitectures = "native";
        SystemCallFilter = "@system-service landlock_create_ruleset landlock_add_rule landlock_restrict_self";
      };
    };
  };
}
