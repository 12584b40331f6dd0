package activity

import (
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/config"
)

// leftOutOfVersion has each field of the rules that the version does not cover, and why.
var leftOutOfVersion = map[string]string{
	"Rules.Warnings":  "they follow from the rest, and name lines of the files",
	"Limit.CycleDay":  "it comes from a consumer's record, and no rule sets it",
	"Regex.Regexp":    "it is compiled from Source",
	"Formula.program": "it is compiled from Source",
}

// wholeValues are of the types whose meaning is not in their fields.
var wholeValues = map[reflect.Type]reflect.Value{
	reflect.TypeFor[netip.Prefix]():     reflect.ValueOf(netip.MustParsePrefix("10.0.0.0/8")),
	reflect.TypeFor[*time.Location]():   reflect.ValueOf(time.UTC),
	reflect.TypeFor[*structpb.Struct](): reflect.ValueOf(new(structpb.Struct)),
}

// eachField calls visit for each field that can be reached from v, while that field and
// those on the way to it are the only ones set. It passes a function that sets the field.
func eachField(t *testing.T, v reflect.Value, path []string, visit func(name string, set func())) {
	if _, isWhole := wholeValues[v.Type()]; isWhole {
		return
	}
	switch v.Kind() {
	case reflect.Pointer:
		eachField(t, v.Elem(), path, visit)
	case reflect.Slice:
		eachField(t, v.Index(0), path, visit)
	case reflect.Map:
		eachField(t, v.MapIndex(v.MapKeys()[0]), path, visit)
	case reflect.Struct:
		for i := range v.NumField() {
			field, name := v.Field(i), v.Type().Name()+"."+v.Type().Field(i).Name
			if leftOutOfVersion[name] != "" || slices.Contains(path, name) {
				continue
			}
			if !field.CanSet() {
				t.Errorf("%s is not exported, so it must be in leftOutOfVersion", name)
				continue
			}
			visit(name, func() { field.Set(someValue(field.Type())) })
			field.Set(emptyValue(field.Type()))
			eachField(t, field, append(path, name), visit)
			field.SetZero()
		}
	}
}

// emptyValue returns a value that is not zero, unless it is a struct. The structs in it
// have no field set.
func emptyValue(of reflect.Type) reflect.Value {
	if whole, ok := wholeValues[of]; ok {
		return whole
	}
	v := reflect.New(of).Elem()
	switch of.Kind() {
	case reflect.Struct:
	case reflect.Pointer:
		v.Set(emptyValue(of.Elem()).Addr())
	case reflect.Slice:
		v.Set(reflect.Append(v, emptyValue(of.Elem())))
	case reflect.Map:
		v.Set(reflect.MakeMap(of))
		v.SetMapIndex(emptyValue(of.Key()), emptyValue(of.Elem()))
	case reflect.String:
		v.SetString("x")
	case reflect.Bool:
		v.SetBool(true)
	default:
		v.Set(reflect.ValueOf(1).Convert(of))
	}
	return v
}

// someValue returns a value that is not zero.
func someValue(of reflect.Type) reflect.Value {
	v := emptyValue(of)
	if v.IsZero() {
		v.Field(0).Set(someValue(of.Field(0).Type))
	}
	return v
}

func TestEachFieldOfTheRulesIsInTheVersionOrDeclaredToBeLeftOut(t *testing.T) {
	rules, seen := new(config.Rules), map[string]bool{}
	eachField(t, reflect.ValueOf(rules), nil, func(name string, set func()) {
		seen[name] = true
		without := versionOf(rules)
		set()
		if versionOf(rules) == without {
			t.Errorf("%s does not change the version; give it a label in version.go, or list it in leftOutOfVersion", name)
		}
	})
	for _, deep := range []string{"Condition.Pattern", "Policy.Max", "Header.Value", "Node.Children"} {
		if !seen[deep] {
			t.Errorf("the walk did not reach %s", deep)
		}
	}
}
