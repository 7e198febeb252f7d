# What an attribute is, in the form of an `Outcome`.
with builtins;
rec {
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
}
