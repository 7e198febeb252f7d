# Goes through sets in the order of their names, and traces each member before and after it is looked at.
# Forcing the result does the work. `after` leads from the first root to the last member that is done.
{ describe, optional, ... }: { mark, roots, after, nesting, detail }: arguments: top:
with builtins;
let
  tell = path: event: trace (mark + toJSON [ path event ]);
  isDerivation = value: isAttrs value && value.type or null == "derivation";
  isFile = nesting == "jobs" || nesting == "file";

  # As `nix-build` does, a file's function is called if each of its arguments is given or has a default. One with
  # `...` gets all that were given, and only XML shows that it has those dots.
  given = function:
    if arguments != { } && length (split "ellipsis=\"1\"" (toXML function)) > 1 then arguments
    else intersectAttrs (functionArgs function) arguments;
  isCallable = function: all (it: it) (attrValues (removeAttrs (functionArgs function) (attrNames arguments)));
  call = value:
    if isFile && isFunction value && isCallable value then value (given value)
    else if isFile && value ? __functor && !isDerivation value then call (value.__functor value)
    else value;
  asSet = value:
    if isFile && isList value
    then listToAttrs (genList (n: { name = toString n; value = elemAt value n; }) (length value))
    else value;
  lookUp = path: value:
    let set = asSet (call value); in
    if path == [ ] then { value = call value; }
    else if isAttrs set && set ? ${head path} then lookUp (tail path) set.${head path}
    else { };

  details = {
    name = value: { name = value.name or ""; description = optional isString (value.meta.description or null); };
    drv = value: value.drvPath;
    outcome = describe;
  };

  # `above` has the names in each set on the way. A set that holds itself would never end.
  enters = above: value: set:
    isAttrs set && (above == [ ] && nesting != "none" || nesting != "members" && nesting != "none" && (
      if nesting == "jobs" && !(any (it: it.isPackageSet) above)
      then set.recurseForDerivations or true == true && !(set ? __functor)
      else isList value || set.recurseForDerivations or false == true
    ) && length above < 10 && length (filter (it: it.names == attrNames set) above) < 2);

  inspect = above: path: done: found:
    let
      value = if isFunction found.value && functionArgs found.value != { } then call found.value else found.value;
      set = asSet value;
      here = { names = attrNames set; isPackageSet = (tryEval (set._type or null)).value == "pkgs"; };
      isLeft = name: done == [ ] || name > head done || name == head done && tail done != [ ];
      member = name: {
        name = "_${name}";
        value = visit (above ++ [ here ]) (path ++ [ name ])
          (if done != [ ] && name == head done then tail done else [ ]) { value = set.${name}; };
      };
      result = details.${detail} value;
      report = deepSeq result (tell path { found = result; } { });
    in
    if !(found ? value) then tell path "missing" { }
    else if isDerivation value then report
    else if nesting == "jobs" && isFunction value && functionArgs value != { } && !(any (it: it.isPackageSet) above)
    then tell path "thrown" { }
    else if enters above value set
    then tell path "passed" (listToAttrs (map member (filter isLeft here.names)) // { recurseForDerivations = true; })
    else if detail == "outcome" then report
    else tell path "passed" { };

  visit = above: path: done: found:
    tell path "begun" (
      let tried = tryEval (inspect above path done found); in
      if tried.success then tried.value else tell path "thrown" { }
    );

  root = n: {
    name = toString (1000000 + n);
    value = let path = elemAt roots n; in
      tell path { root = n; } (visit [ ] path (if n == 0 then after else [ ]) (lookUp path top));
  };
in
# Below these two names, `nix search` goes on after any error of evaluation.
seq (call top) { legacyPackages.all = listToAttrs (genList root (length roots)); }
