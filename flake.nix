{
  description = "A peer-to-peer reproducibility network for Nix";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";

  outputs = { self, nixpkgs }: {
    packages = nixpkgs.lib.genAttrs [ "x86_64-linux" "aarch64-linux" ] (system: {
      default = nixpkgs.legacyPackages.${system}.callPackage ./packaging/package.nix { };
    });
    nixosModules.default = ./packaging/module.nix;
  };
}
