package admin

import (
	"bufio"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/config"
)

// versionOf is a digest of what rules mean, so comments, layout and the split into
// files do not change it. It goes by reflection and skips what is unset, so that a
// rule key of a later release counts when it is used, and only then.
func versionOf(rules *config.Rules) string {
	domains := map[string]*config.Domain{}
	for _, domain := range rules.Domains {
		domains[domain.Name] = domain
	}
	return digestOf(reflect.ValueOf(domains), map[*config.Meter]string{})[:12]
}

func digestOf(v reflect.Value, meters map[*config.Meter]string) string {
	hash := sha256.New()
	d := digester{bufio.NewWriter(hash), meters}
	d.write(v)
	_ = d.out.Flush() // a hash takes every write
	return hex.EncodeToString(hash.Sum(nil))
}

type digester struct {
	out *bufio.Writer
	// meters holds the digest of each, since any number of limits can name one.
	meters map[*config.Meter]string
}

func (d digester) text(text string) {
	_, _ = d.out.Write(append(strconv.AppendInt(d.out.AvailableBuffer(), int64(len(text)), 10), ':'))
	_, _ = d.out.WriteString(text)
}

func (d digester) write(v reflect.Value) {
	if text, ok := d.textOf(v); ok {
		d.text(text)
		return
	}
	switch v.Kind() {
	case reflect.Pointer:
		if !v.IsNil() {
			d.write(v.Elem())
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if field := v.Field(i); field.CanInterface() && !field.IsZero() {
				d.text(v.Type().Field(i).Name)
				d.write(field)
			}
		}
	case reflect.Slice:
		for i := range v.Len() {
			d.write(v.Index(i))
		}
	case reflect.Map:
		values := map[string]reflect.Value{}
		for key, value := range v.Seq2() {
			values[fmt.Sprint(key)] = value
		}
		for _, key := range slices.Sorted(maps.Keys(values)) {
			d.text(key)
			d.write(values[key])
		}
	}
	_ = d.out.WriteByte(';')
}

// textOf is for plain values, and for types whose meaning is not in exported fields.
func (d digester) textOf(v reflect.Value) (text string, ok bool) {
	switch {
	case v.Kind() == reflect.String:
		return v.String(), true
	case v.Kind() == reflect.Bool:
		return strconv.FormatBool(v.Bool()), true
	case v.CanInt():
		return strconv.FormatInt(v.Int(), 10), true
	case v.CanUint():
		return strconv.FormatUint(v.Uint(), 10), true
	case v.CanFloat():
		return strconv.FormatFloat(v.Float(), 'g', -1, 64), true
	case v.Type() == reflect.TypeFor[netip.Prefix]():
		return fmt.Sprint(v), true
	case v.Kind() != reflect.Pointer || v.IsNil():
		return "", false
	}
	switch value := v.Interface().(type) {
	case *time.Location:
		return value.String(), true
	case *structpb.Struct:
		encoded, _ := proto.MarshalOptions{Deterministic: true}.Marshal(value)
		return string(encoded), true
	case *config.Meter:
		if d.meters[value] == "" {
			d.meters[value] = digestOf(v.Elem(), d.meters)
		}
		return d.meters[value], true
	}
	return "", false
}
