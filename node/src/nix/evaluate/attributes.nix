# Describes what Nix meets when it looks for an attribute: each candidate up to the first that
# exists, and every set above any candidate. With `all`, also the members of the one that exists,
# or those that are in `only`, a range of their indexes.
{ url, candidates, all, only }:
with builtins;
let
  root = (getFlake url).outputs;

  attempt = value: fallback:
    let tried = tryEval (deepSeq value value); in if tried.success then tried.value else fallback;
  optional = is: value: attempt (if is value then value else null) null;

  describe = value:
    if value.type or null == "derivation" then {
      package = {
        drv = value.drvPath;
        outputs = { };
        name = value.name or "";
        description = optional isString (value.meta.description or null);
        output = optional isString (value.outputName or null);
        specified = optional isBool (value.outputSpecified or null);
        install = optional (list: isList list && builtins.all isString list) (value.meta.outputsToInstall or null);
        priority = optional isInt (value.meta.priority or null);
      };
    } else {
      other = if isAttrs value then attrNames value else [ ];
    };
  gently = at: value: [ at (attempt (describe value) "broken") ];

  walk = at: value: rest:
    if rest == [ ] then { above = [ ]; inherit value; } else
    let
      name = head rest;
      below = if value ? ${name} then walk (at ++ [ name ]) value.${name} (tail rest) else { above = [ ]; };
    in
    below // { above = [ (gently at value) ] ++ below.above; };

  chosen = names:
    if only == null then names else genList (n: elemAt names (only.start + n)) (only.end - only.start);
  members = at: set:
    if all && isAttrs set && set.type or null != "derivation"
    then map (name: gently (at ++ [ name ]) set.${name}) (chosen (attrNames set))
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
