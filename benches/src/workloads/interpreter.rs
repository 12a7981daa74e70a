//! An embedded interpreter: Lua 5.4, to which mlua hands Rust's global allocator.

use super::{FILE_SEPARATOR, Job};
use mlua::{Function, Lua};

/// Makes the garbage of a typical script: short strings, small tables, closures and growing arrays.
const SCRIPT: &str = r#"
return function(text)
  local lines, uses = {}, {}
  for line in text:gmatch("[^\n]+") do
    local tokens = {}
    for word in line:gmatch("[%w_]+") do
      local token = { text = word, line = #lines + 1 }
      token.show = function() return token.text:upper() .. "@" .. token.line end
      tokens[#tokens + 1] = token
      uses[word] = uses[word] or {}
      table.insert(uses[word], token)
    end
    lines[#lines + 1] = tokens
  end
  local length = 0
  for _, tokens in pairs(uses) do
    local shown = {}
    for place, token in ipairs(tokens) do shown[place] = token.show() end
    length = length + #table.concat(shown, " ")
  end
  return length
end
"#;

/// A script builds a cross-reference of each source file in turn.
pub fn cross_reference(job: &Job) -> u64 {
    let lua = Lua::new();
    let script: Function = lua.load(SCRIPT).eval().expect("the script is valid");
    let files = (0..job.passes(1_000_000)).flat_map(|_| job.input.split(FILE_SEPARATOR));
    let index = |file| script.call::<u64>(file).expect("the script runs");
    files.map(index).sum()
}
