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
	UnknownMark Decimal = iota
	LikelyPoint         // as UnknownMark, except that 1.234 has a fraction
	Point
	Comma
)

// A number may have marks between groups of three digits, or of two as in India.
var (
	withPoint = regexp.MustCompile(`^(\d*|[1-9]\d{0,2}([,'’ \x{A0}\x{202F}]\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d+)?([eE][+-]?\d+)?$`)
	withComma = regexp.MustCompile(`^(\d*|[1-9]\d{0,2}([.'’ \x{A0}\x{202F}]\d{3})+)(,\d+)?([eE][+-]?\d+)?$`)

	fromPoint = strings.NewReplacer(",", "", "'", "", "’", "", " ", "", "\u00A0", "", "\u202F", "")
	fromComma = strings.NewReplacer(",", ".", ".", "", "'", "", "’", "", " ", "", "\u00A0", "", "\u202F", "")
)

// Number returns a number with a point and no marks for thousands. Text that is not a
// number is returned as it is.
func (d Decimal) Number(text string) (string, error) {
	if strings.Trim(text, "0123456789") == "" {
		return text, nil
	}
	byPoint, byComma := withPoint.MatchString(text), withComma.MatchString(text)
	point, comma := fromPoint.Replace(text), fromComma.Replace(text)
	switch {
	case !byPoint && !byComma:
		return text, nil
	case d == Point && !byPoint, d == Comma && !byComma:
		return "", fmt.Errorf("%s does not have the decimal mark that --decimal names", text)
	case d == Comma, !byPoint:
		return comma, nil
	case d == Point, !byComma, point == comma, d == LikelyPoint && point == text:
		return point, nil
	}
	return "", fmt.Errorf("%s could be %s or %s; say which with --decimal point or --decimal comma", text, point, comma)
}
