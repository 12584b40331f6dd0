package override

import (
	"strings"
	"testing"
)

func TestTextRoundTripsThroughARecord(t *testing.T) {
	for text, want := range map[string]string{
		"":                              "",
		" 2.50 ":                        "2.5",
		"Unlimited;":                    "unlimited",
		"5 for u=a=b":                   "5 for u=a=b",
		"5 for u=名前":                    "5 for u=名前",
		"0 for u=until":                 "0 for u=until",
		`5 for "u=a; 6 \"b\"\n"`:        `5 for "u=a; 6 \"b\"\n"`,
		"unlimited until 2027-01-31; 7": "7; unlimited until 2027-01-31T00:00:00Z",
		"5 for u=bob until 2027-01-31T09:00:00.5+09:00": "5 for u=bob until 2027-01-31T00:00:00.5Z",
	} {
		for _, text := range []string{text, want} {
			list, err := Parse("daily", text)
			if err == nil {
				err = list.Validate()
			}
			if got := Join(list.Split()).Text("daily"); err != nil || got != want {
				t.Errorf("%q gives %q and %v, want %q", text, got, err, want)
			}
		}
	}
}

func TestBadOverridesNameTheirCause(t *testing.T) {
	for text, want := range map[string]string{
		"lots": "must be a number", "-1": "negative", "5 until friday": "not a date", "5 until 0001-01-01": "not a date",
		"5 6": "write an amount", "5 for bob": "end_user=bob", "5 for u=": "end_user=bob", `5 for ""`: "quoted entry",
		"5; unlimited": "two overrides", "5; 6": "two overrides", "5 until 2027-01-01; 6 until 2028-01-01": "two overrides",
	} {
		list, err := Parse("daily", text)
		if err == nil {
			err = list.Validate()
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
