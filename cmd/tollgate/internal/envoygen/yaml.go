package envoygen

import (
	"bytes"
	"strconv"
	"strings"
	"time"
	"unicode"

	"go.yaml.in/yaml/v4"
)

// A Value is a part of a YAML document.
type Value interface{ node() *yaml.Node }

type (
	// A Map keeps its fields in the order that they are given.
	Map []Field
	// A List is a sequence.
	List []Value
	// Text is a string, which is quoted wherever it could be read as anything else.
	Text string
	// Int is a whole number.
	Int int64
	// Bool is true or false.
	Bool bool
	// Duration is written in seconds, as protobuf's JSON has it.
	Duration time.Duration
)

// A Field is a key of a Map. One whose Value is nil is left out.
type Field struct {
	Key     string
	Value   Value
	Comment string
}

// Set returns a field.
func Set(key string, value Value) Field { return Field{Key: key, Value: value} }

// Why returns the field with a comment above it.
func (f Field) Why(comment string) Field {
	f.Comment = comment
	return f
}

// Get returns the value of a key, or nil.
func (m Map) Get(key string) Value {
	for _, field := range m {
		if field.Key == key {
			return field.Value
		}
	}
	return nil
}

// Noted is a document or an item of a List, with a comment above it.
type Noted struct {
	Comment string
	Value   Value
}

// Typed returns the content of a typed_config. The message is named in full, from "envoy." on.
func Typed(message string, fields ...Field) Map {
	return append(Map{Set("@type", Text("type.googleapis.com/"+message))}, fields...)
}

// Texts returns a list of strings.
func Texts(texts ...string) List {
	list := make(List, len(texts))
	for i, text := range texts {
		list[i] = Text(text)
	}
	return list
}

// Marshal writes documents, with --- between them.
func Marshal(documents ...Value) ([]byte, error) {
	var out bytes.Buffer
	for i, document := range documents {
		if i > 0 {
			out.WriteString("---\n")
		}
		root := document.node()
		root.Style = 0
		text, err := yaml.Dump(root, yaml.WithIndent(2), yaml.WithCompactSeqIndent(false), yaml.WithLineWidth(-1))
		if err != nil {
			return nil, err
		}
		out.Write(text)
	}
	return out.Bytes(), nil
}

func (m Map) node() *yaml.Node {
	n := &yaml.Node{Kind: yaml.MappingNode}
	for _, field := range m {
		if field.Value == nil {
			continue
		}
		key := Text(field.Key).node()
		key.HeadComment = comment(field.Comment)
		n.Content = append(n.Content, key, field.Value.node())
	}
	return onOneLineIfShort(n)
}

func (l List) node() *yaml.Node {
	n := &yaml.Node{Kind: yaml.SequenceNode}
	for _, item := range l {
		n.Content = append(n.Content, item.node())
	}
	return onOneLineIfShort(n)
}

func (v Noted) node() *yaml.Node {
	n := v.Value.node()
	n.HeadComment = comment(v.Comment)
	return n
}

func (t Text) node() *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: string(t)}
	switch {
	case strings.Contains(n.Value, "\n"):
		n.Style = yaml.LiteralStyle
	case !isPlain(n.Value):
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}

func (i Int) node() *yaml.Node { return plain(strconv.FormatInt(int64(i), 10)) }

func (b Bool) node() *yaml.Node { return plain(strconv.FormatBool(bool(b))) }

func (d Duration) node() *yaml.Node {
	return plain(strconv.FormatFloat(time.Duration(d).Seconds(), 'f', -1, 64) + "s")
}

func plain(text string) *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Value: text} }

// isPlain reports whether text is a string without quotes to every reader. Envoy and Kubernetes
// read YAML 1.1, in which more words and numbers have a meaning than the library allows for.
func isPlain(text string) bool {
	switch strings.ToLower(text) {
	case "", "y", "n", "yes", "no", "on", "off", "true", "false", "null":
		return false
	}
	for i, r := range text {
		isLetter := r < unicode.MaxASCII && unicode.IsLetter(r)
		mayFollow := i > 0 && strings.ContainsRune("0123456789._-", r)
		if !isLetter && !mayFollow && r != '/' {
			return false
		}
	}
	return true
}

// onOneLineIfShort gives the flow style to a collection that is short and has no comments.
func onOneLineIfShort(n *yaml.Node) *yaml.Node {
	const longestLine = 76
	if flowWidth(n) <= longestLine {
		n.Style = yaml.FlowStyle
	}
	return n
}

// flowWidth is about how long n is on one line.
func flowWidth(n *yaml.Node) int {
	const tooLong = 1000
	if n.HeadComment != "" || n.Style == yaml.LiteralStyle {
		return tooLong
	}
	width := len(n.Value) + len(", ")
	for _, child := range n.Content {
		width += flowWidth(child)
	}
	return width
}

// comment wraps text into comment lines. It may hold users' names, so whatever could end a line
// becomes a space. Only \n starts a new line, which is then a comment too.
func comment(text string) string {
	const longestLine = 84
	if text == "" {
		return ""
	}
	var lines []string
	for paragraph := range strings.SplitSeq(strings.ToValidUTF8(text, "?"), "\n") {
		line := "#"
		for _, word := range strings.FieldsFunc(paragraph, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }) {
			if line != "#" && len(line)+len(word) >= longestLine {
				lines = append(lines, line)
				line = "#"
			}
			line += " " + word
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "\n")
}
