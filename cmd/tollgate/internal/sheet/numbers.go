package sheet

import (
	"fmt"
	"regexp"
	"strings"
)

// A Decimal is the mark that comes before the fractions in a file's numbers.
type Decimal int

// The marks.
const (
	// UnknownMark accepts only numbers that can be read in one way.
	UnknownMark Decimal = iota
	// LikelyPoint is as UnknownMark, except that 1.234 has a fraction. 1,234 is still refused.
	LikelyPoint
	Point
	Comma
)

var (
	// These match a number with each decimal mark. Its whole part may have other marks between
	// groups of three digits, or with a point between groups of two, as in India. \x{A0} and
	// \x{202F} are spaces that do not break.
	withPoint = regexp.MustCompile(`^(\d*|[1-9]\d{0,2}([,'’ \x{A0}\x{202F}]\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d+)?([eE][+-]?\d+)?$`)
	withComma = regexp.MustCompile(`^(\d*|[1-9]\d{0,2}([.'’ \x{A0}\x{202F}]\d{3})+)(,\d+)?([eE][+-]?\d+)?$`)

	// These drop the marks between groups, and leave a point as the decimal mark.
	fromPoint = strings.NewReplacer(",", "", "'", "", "’", "", " ", "", "\u00A0", "", "\u202F", "")
	fromComma = strings.NewReplacer(",", ".", ".", "", "'", "", "’", "", " ", "", "\u00A0", "", "\u202F", "")
)

// Number returns a number with a point and no marks for thousands. Text that is not a
// number is returned as it is. It is an error if the number has the other mark, or if the
// mark is not known and makes a difference.
func (d Decimal) Number(text string) (string, error) {
	if strings.Trim(text, "0123456789") == "" {
		return text, nil
	}
	fitsPoint := withPoint.MatchString(text)
	fitsComma := withComma.MatchString(text)
	if !fitsPoint && !fitsComma {
		return text, nil
	}
	if (d == Point && !fitsPoint) || (d == Comma && !fitsComma) {
		return "", fmt.Errorf("%s does not have the decimal mark that --decimal names", text)
	}

	readByPoint := fromPoint.Replace(text)
	readByComma := fromComma.Replace(text)
	switch {
	case d == Comma || !fitsPoint:
		return readByComma, nil
	case d == Point || !fitsComma:
		return readByPoint, nil
	case readByPoint == readByComma:
		// Either mark gives the same number, as for 1 500.
		return readByPoint, nil
	case d == LikelyPoint && readByPoint == text:
		// Nothing had to be dropped, so the only mark in it is a point.
		return readByPoint, nil
	}
	return "", fmt.Errorf("%s could be %s or %s; say which with --decimal point or --decimal comma",
		text, readByPoint, readByComma)
}
