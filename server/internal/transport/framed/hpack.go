package framed

import "encoding/binary"

// This file has what little of HPACK (RFC 7541) is not left to package hpack.

// The first byte of a field says what kind it is, and its low bits start a number (section 6).
const (
	// From here up, the field is an index into a table.
	indexedField = 0x80
	// From here up to that, it changes the table: it is a new size, or a literal to be added.
	tableSizeUpdate = 0x20
	// Below that it is a literal which leaves the table alone. This one spells out its name.
	literalField = 0x00

	// statusOK is ":status: 200", which is entry 8 of the static table.
	statusOK = indexedField | 8

	// These are the bits of a first byte that hold its number. If they are all set, the rest
	// of the number follows as a varint (section 5.1).
	indexBits     = 0x7f
	nameIndexBits = 0x0f
	lengthBits    = 0x7f

	// headerTableSize is the protocol's default, which this end keeps for the client's headers.
	headerTableSize = 4096
)

// appendField appends a header as a literal, which needs no table to read.
func appendField(block []byte, name, value string) []byte {
	block = append(block, literalField)
	for _, text := range [...]string{name, value} {
		block = append(block, byte(min(len(text), lengthBits)))
		if len(text) >= lengthBits {
			block = binary.AppendUvarint(block, uint64(len(text)-lengthBits))
		}
		block = append(block, text...)
	}
	return block
}

// leavesTable reports whether a block leaves HPACK's table as it is. It checks no lengths, so
// the decoder must already have found the block valid.
func leavesTable(block []byte) bool {
	for len(block) > 0 {
		switch kind := block[0]; {
		case kind >= indexedField:
			_, block = cutNumber(block, indexBits)
		case kind >= tableSizeUpdate:
			return false
		default:
			var nameIndex uint64
			nameIndex, block = cutNumber(block, nameIndexBits)
			if nameIndex == 0 {
				block = skipText(block) // the name
			}
			block = skipText(block) // the value
		}
	}
	return true
}

// cutNumber reads the number that starts in some bits of a block's first byte.
func cutNumber(block []byte, bits byte) (number uint64, rest []byte) {
	number = uint64(block[0] & bits)
	rest = block[1:]
	if number < uint64(bits) {
		return number, rest
	}
	more, size := binary.Uvarint(rest)
	return number + more, rest[size:]
}

func skipText(block []byte) (rest []byte) {
	length, rest := cutNumber(block, lengthBits)
	return rest[length:]
}
