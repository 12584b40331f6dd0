package framed

import (
	"encoding/binary"
	"fmt"
	"strconv"

	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// This file has gRPC's own formats: a message with its prefix, and a status.

const (
	contentType = "application/grpc"

	// prefixSize is of a gRPC message: a flag for compression, and its length in four bytes.
	prefixSize = 5
	// uncompressed is that flag for a plain call.
	uncompressed = 0
)

// Headers are written as literals, so that every call's are the same bytes.
var (
	okHeaders  = appendField([]byte{statusOK}, "content-type", contentType)
	okTrailers = appendStatus(nil, codes.OK, "")
)

// maxDeclaredSize caps a prefix's length, so that sums with it fit an int of 32 bits.
const maxDeclaredSize = 1 << 30

// declaredSize returns the length that a prefix gives.
func declaredSize(message []byte) int {
	return int(min(binary.BigEndian.Uint32(message[1:]), maxDeclaredSize))
}

// isTooLarge reports whether the start of a body shows an uncompressed message that is past the bound.
func isTooLarge(start []byte) bool {
	return len(start) >= prefixSize && start[0] == uncompressed && declaredSize(start) > wire.MaxCallSize
}

// isWhole reports whether some bytes are exactly one uncompressed message, with its prefix.
func isWhole(message []byte) bool {
	return len(message) >= prefixSize && message[0] == uncompressed && declaredSize(message) == len(message)-prefixSize
}

// cannotBePlain reports whether the start of a body already shows that it is compressed, too
// large, or more than one message.
func cannotBePlain(start []byte) bool {
	if len(start) < prefixSize {
		return false
	}
	declared := declaredSize(start)
	return start[0] != uncompressed || declared > wire.MaxCallSize || len(start)-prefixSize > declared
}

// appendMessage appends a message with its prefix.
func appendMessage(data, message []byte) []byte {
	data = append(data, uncompressed)
	data = binary.BigEndian.AppendUint32(data, uint32(len(message)))
	return append(data, message...)
}

// appendStatus appends the trailers that say how a call ended.
func appendStatus(block []byte, code codes.Code, problem string) []byte {
	block = appendField(block, "grpc-status", strconv.Itoa(int(code)))
	if problem == "" {
		return block
	}
	// gRPC allows only printable ASCII here, and has all else escaped as in a URL.
	var escaped []byte
	for _, c := range []byte(problem) {
		if c < ' ' || c > '~' || c == '%' {
			escaped = fmt.Appendf(escaped, "%%%02X", c)
		} else {
			escaped = append(escaped, c)
		}
	}
	return appendField(block, "grpc-message", string(escaped))
}
