# Describes what Nix meets when it looks for an attribute: each candidate up to the first that
# exists, and every set above any candidate. `all` says that the members of the one that exists are
# wanted, and `withMembers` that they are described too.
{ attempt, describe, ... }: { url, candidates, all, withMembers }:
with builtins;
let
  root = (getFlake url).outputs;

  gently = at: value: [ at (attempt (describe value) "broken") ];

  walk = at: value: rest:
    if rest == [ ] then { above = [ ]; inherit value; } else
    let
      name = head rest;
      below = if value ? ${name} then walk (at ++ [ name ]) value.${name} (tail rest) else { above = [ ]; };
    in
    below // { above = [ (gently at value) ] ++ below.above; };

  members = at: set:
    if withMembers && isAttrs set && set.type or null != "derivation"
    then map (name: gently (at ++ [ name ]) set.${name}) (attrNames set)
    else [ ];

  # Nix goes on to later candidates even after a hit, so its cache needs their sets too.
  surroundings = path: attempt (walk [ ] root (if all then path ++ [ "" ] else path)).above [ ];

  search = paths:
    if paths == [ ] then [ ] else
    let path = head paths; walked = walk [ ] root path; in
    walked.above ++ (
      if walked ? value
      then [ [ path (describe walked.value) ] ] ++ members path walked.value ++ concatMap surroundings (tail paths)
      else [ [ path "missing" ] ] ++ search (tail paths)
    );
in
search candidates
