# services.attest, for NixOS. Its hardening is that of attest.service and builder.conf.
{ config, lib, pkgs, ... }:

let
  inherit (lib) mkEnableOption mkIf mkOption types;
  cfg = config.services.attest;
  toml = pkgs.formats.toml { };
  home = "/var/lib/attest";
  attest = "${cfg.package}/bin/attest --home ${home}";

  hasPeers = cfg.openFirewall || cfg.settings.network.peers or [ ] != [ ];
  hosts = if cfg.setup && !hasPeers then [ "ip4/127.0.0.1" ] else [ "ip4/0.0.0.0" "ip6/::" ];
  hasOwnUser = cfg.user == "attest";

  settings = lib.recursiveUpdate {
    version = 1;
    network.listen = builtins.concatMap (host: [
      "/${host}/tcp/${toString cfg.port}"
      "/${host}/udp/${toString cfg.port}/quic-v1"
    ]) hosts;
    network.share = "attested";
    http.listen = "127.0.0.1:7340";
    builder.enabled = cfg.setup;
    keys = builtins.mapAttrs (name: _: "/run/credentials/attest.service/${name}") cfg.keyFiles;
  } cfg.settings;

  hook = pkgs.writeShellScript "attest-hook" ''
    ${attest} hook -- "$@"
    exit 0
  '';

  url = "http://${settings.http.listen}";
  policy = if !cfg.setup then cfg.policy else
    { unconfirmed = "serve"; } // cfg.policy // { cache = cfg.caches ++ cfg.policy.cache or [ ]; };

  ownHome = {
    User = cfg.user;
    Group = if hasOwnUser then "attest" else config.users.users.${cfg.user}.group;
    SupplementaryGroups = "attest";
    StateDirectory = "attest";
    StateDirectoryMode = "0711";
    UMask = "0077";
  };
  makeHome = ''
    [ -e ${home}/keys ] || ${attest} init --name ${lib.escapeShellArg cfg.name}
    ln -sfn ${toml.generate "attest-config.toml" settings} ${home}/config.toml
  '';
  ownKey = kind: "$(${attest} id | sed -n 's/^${kind} key  *//p')";

  # The own key is known only on the machine, so with `setup` the policy is a file that attest can edit.
  makePolicy =
    if !cfg.setup then lib.optionalString (cfg.policy != null) ''
      ln -sfn ${toml.generate "attest-policy.toml" policy} ${home}/policy.toml
    '' else if cfg.policy != null then ''
      install -m 644 ${toml.generate "attest-policy.toml" policy} ${home}/policy.toml
      ${attest} trust add "${ownKey "public"}"
    '' else ''
      [ ! -L ${home}/policy.toml ] || install -m 644 "$(readlink -f ${home}/policy.toml)" ${home}/policy.toml
      ${attest} setup --declared-caches ${toml.generate "attest-caches.toml" { cache = cfg.caches; }}
    '';

  # Root runs this. Whatever the node's user put in the home, nothing but one public key reaches the daemon.
  keyConf = "/run/attest-nix.conf";
  giveKeyToNix = pkgs.writeShellScript "attest-give-key" ''
    set -eu
    key=$(timeout 10 head -c 200 ${home}/cache-key.pub)
    if ! [[ $key =~ ^[A-Za-z0-9._+@-]+:[A-Za-z0-9+/]{43}=$ ]]; then
      echo "${home}/cache-key.pub is not one public key; see why \`attest id\` fails" >&2
      exit 1
    fi
    umask 022
    echo "extra-trusted-public-keys = $key" >${keyConf}.new
    mv ${keyConf}.new ${keyConf}
  '';
in
{
  options.services.attest = {
    enable = mkEnableOption "the attest node";
    setup = mkEnableOption "a builder that trusts itself and `caches`, as Nix's only substituter";
    hook = mkEnableOption "rebuilding and attesting what this machine builds";
    openFirewall = mkEnableOption "the peers' port in the firewall";
    package = mkOption {
      type = types.package;
      default = pkgs.callPackage ./package.nix { };
      description = "The attest package.";
    };
    name = mkOption {
      type = types.str;
      default = if config.networking.hostName == "" then "nixos" else config.networking.hostName;
      description = "The name in the keys that the first start makes.";
    };
    user = mkOption {
      type = types.str;
      default = "attest";
      description = "Who runs the node and owns its home. Name yourself, to change trust without sudo.";
    };
    members = mkOption {
      type = types.listOf types.str;
      default = [ ];
      description = "The users who may submit and fetch. Every user may query, audit and search.";
    };
    caches = mkOption {
      type = types.listOf (types.attrsOf (types.either types.str types.int));
      default = [{
        url = "https://cache.nixos.org";
        key = "cache.nixos.org-1:6NCHdD59X431o0gWypbMrAURkbJ16ZPMQFGspcDShjY=";
        priority = 40;
      }];
      description = "With `setup`, the caches that vote: `url`, `key`, and perhaps `operator` and `priority`.";
    };
    otherSubstituters = mkOption {
      type = types.listOf types.str;
      default = [ ];
      description = "With `setup`, substituters that the node cannot read and Nix should still use, unchecked.";
    };
    port = mkOption {
      type = types.port;
      default = 7341;
      description = "The TCP and UDP port for peers.";
    };
    environmentFiles = mkOption {
      type = types.listOf types.str;
      default = [ ];
      description = "Files of secret variables for the node, such as the `AWS_` ones for `settings.publish.to`.";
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
    } {
      assertion = cfg.setup -> cfg.keyFiles == { };
      message = "services.attest.setup reads the keys in the home, so it cannot go with services.attest.keyFiles.";
    }];

    users.users = mkIf hasOwnUser { attest = { isSystemUser = true; group = "attest"; inherit home; }; };
    users.groups.attest.members = cfg.members;
    environment.systemPackages = [ cfg.package ];
    environment.sessionVariables = mkIf (cfg.setup || !hasOwnUser) { ATTEST_HOME = home; };

    networking.firewall = mkIf cfg.openFirewall {
      allowedTCPPorts = [ cfg.port ];
      allowedUDPPorts = [ cfg.port ];
    };

    nix.settings = {
      # A machine may let only some users reach the daemon.
      extra-allowed-users = [ cfg.user "@attest" ];
    } // lib.optionalAttrs (cfg.cacheKey != null) {
      substituters = [ url ];
      trusted-public-keys = [ cfg.cacheKey ];
      narinfo-cache-negative-ttl = 0;
      # Without it, Nix builds nothing while the node is stopped.
      fallback = lib.mkDefault true;
    } // lib.optionalAttrs cfg.setup {
      # NixOS appends the public cache to any list that is not forced.
      substituters = lib.mkForce ([ url ] ++ cfg.otherSubstituters);
      extra-substituters = lib.mkForce [ ];
      narinfo-cache-negative-ttl = 0;
      fallback = lib.mkDefault true;
    } // lib.optionalAttrs cfg.hook {
      post-build-hook = "${hook}";
      diff-hook = "${hook}";
      run-diff-hook = true;
    };

    nix.extraOptions = mkIf cfg.setup ''
      !include ${keyConf}
    '';

    systemd.services.attest-key = mkIf cfg.setup {
      description = "Make attest's keys, and have Nix trust its cache key";
      wantedBy = [ "multi-user.target" "nix-daemon.service" ];
      before = [ "nix-daemon.service" "attest.service" ];
      script = makeHome + ''
        echo "${ownKey "cache"}" >${home}/cache-key.pub
      '';
      serviceConfig = ownHome // {
        Type = "oneshot";
        RemainAfterExit = true;
        ExecStartPost = "+${giveKeyToNix}";
      };
    };

    systemd.services.attest = {
      description = "attest, a peer-to-peer reproducibility network for Nix";
      wantedBy = [ "multi-user.target" ];
      wants = [ "network-online.target" ];
      after = [ "network-online.target" "nix-daemon.socket" ];
      path = [ config.nix.package pkgs.git pkgs.gzip pkgs.openssh ];
      environment = config.networking.proxy.envVars // { HOME = home; XDG_CACHE_HOME = "/var/cache/attest"; NIX_REMOTE = "daemon"; };

      preStart = makeHome + makePolicy + lib.optionalString cfg.hook ''
        install -d -m 1733 ${home}/spool
      '';

      serviceConfig = ownHome // {
        Type = "notify";
        ExecStart = "${attest} node";
        ExecReload = "${pkgs.coreutils}/bin/kill -HUP $MAINPID";
        Restart = "on-failure";
        RestartSec = 5;
        KillMode = "mixed";
        LimitNOFILE = 65536;
        LoadCredential = lib.mapAttrsToList (name: file: "${name}:${file}") cfg.keyFiles;
        EnvironmentFile = cfg.environmentFiles;
        ReadWritePaths = builtins.filter (place: builtins.substring 0 1 place == "/") [ (cfg.settings.publish.to or "") ];
        CacheDirectory = "attest";
        CacheDirectoryMode = "0700";

        CapabilityBoundingSet = "";
        NoNewPrivileges = true;
        PrivateDevices = true;
        PrivateTmp = true;
        ProtectClock = true;
        ProtectControlGroups = true;
        ProtectHome = true;
        ProtectKernelModules = true;
        ProtectSystem = "strict";
        # It would clear out a real user's shared memory.
        RemoveIPC = hasOwnUser;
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
