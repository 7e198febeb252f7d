//! Checking JSON against the part of JSON Schema that the API's description uses. It is stricter
//! in one way: a field that is not described is an error.

use serde_json::Value;

use super::list;

pub(super) fn check(document: &Value, schema: &Value, value: &Value) -> Result<(), String> {
    if let Some(reference) = schema["$ref"].as_str() {
        return check(document, document.pointer(&reference[1..]).ok_or(reference)?, value);
    }
    if let Some(choices) = schema["anyOf"].as_array() {
        return choices.iter().map(|choice| check(document, choice, value)).reduce(|a, b| b.or(a)).unwrap();
    }
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let typed =
        schema["type"] == kind || schema["type"].as_array().is_some_and(|kinds| kinds.contains(&kind.into()));
    if !typed || schema["enum"].as_array().is_some_and(|values| !values.contains(value)) {
        return Err(format!("{value} does not fit {schema}"));
    }
    match value {
        Value::Array(items) => items.iter().try_for_each(|item| check(document, &schema["items"], item)),
        Value::Object(fields) => {
            if let Some(name) =
                list(&schema["required"]).iter().find(|name| !fields.contains_key(name.as_str().unwrap()))
            {
                return Err(format!("{name} is missing from {value}"));
            }
            fields.iter().try_for_each(|(name, field)| {
                check(document, &schema["properties"][name], field)
                    .map_err(|error| format!("{name}: {error}"))
            })
        }
        _ => Ok(()),
    }
}
