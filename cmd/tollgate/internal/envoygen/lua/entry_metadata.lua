-- Returns a string, number or boolean of the metadata as text.
local function metadata(request, namespace, path)
  local value = request:streamInfo():dynamicMetadata():get(namespace)
  for _, key in ipairs(path) do
    if type(value) ~= "table" then return nil end
    value = value[key]
  end
  if value == nil or type(value) == "table" then return nil end
  if type(value) == "number" and value % 1 == 0 then return string.format("%.0f", value) end
  return tostring(value)
end
