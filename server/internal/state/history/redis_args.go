package history

import (
	_ "embed" // for the script
	"encoding/binary"
	"fmt"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

//go:embed unpack_args.lua
var unpackArgsLua string

// packedIfLong returns arguments for a script that starts with unpackArgsLua. The rows of a
// volume's many days must be read or written in one step, so they cannot go in several commands.
func packedIfLong(args []any) []any {
	if len(args) <= storage.ItemsPerCommand {
		return args
	}
	var packed []byte
	for _, arg := range args {
		text := textOf(arg)
		packed = binary.LittleEndian.AppendUint32(packed, uint32(len(text)))
		packed = append(packed, text...)
	}
	return []any{"packed", packed}
}

// textOf writes an argument as go-redis would.
func textOf(arg any) string {
	switch value := arg.(type) {
	case *string:
		return *value
	case bool:
		if value {
			return "1"
		}
		return "0"
	}
	return fmt.Sprint(arg)
}
