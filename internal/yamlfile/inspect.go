package yamlfile

// These methods are for reading a file of another program's, where a value of an unexpected
// kind is to be passed over and is no fault.

// IsMap reports whether the value is a map.
func (v Value) IsMap() bool { return v.node.kind == mapping }

// IsList reports whether the value is a list.
func (v Value) IsList() bool { return v.node.kind == list }

// Remark returns a message with the value's position, and reports nothing to the Reader.
// It must not be called on a value that is in no file.
func (v Value) Remark(format string, args ...any) Fault { return v.fault(format, args) }
