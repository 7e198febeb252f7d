{ lib, rustPlatform, installShellFiles }:

rustPlatform.buildRustPackage {
  pname = "attest";
  version = (lib.importTOML ../Cargo.toml).workspace.package.version;
  src = lib.cleanSource ../.;
  cargoLock.lockFile = ../Cargo.lock;
  cargoBuildFlags = [ "--package" "attest-cli" ];
  # The tests start Nix's sandbox and network namespaces, which a Nix build cannot.
  doCheck = false;

  nativeBuildInputs = [ installShellFiles ];
  postInstall = ''
    $out/bin/attest man $out/share/man/man1
    for shell in bash fish zsh; do
      $out/bin/attest completions $shell > attest.$shell
    done
    installShellCompletion attest.{bash,fish} --zsh --name _attest attest.zsh
  '';

  meta = {
    description = "A peer-to-peer reproducibility network for Nix";
    license = with lib.licenses; [ mit asl20 ];
    mainProgram = "attest";
    platforms = lib.platforms.linux;
  };
}
