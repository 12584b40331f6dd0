package usertext

import "testing"

func TestDecode(t *testing.T) {
	for saved, want := range map[string]string{
		"": "", "a": "a", "aé\r\n": "aé\r\n", "a\xE9": "a\xE9", "\uFEFFaé": "aé",
		"\xFF\xFEa\x00\xE9\x00": "aé", "\xFE\xFF\x00a\x00\xE9": "aé", "a\x00\xE9\x00": "aé", "\x00a\x00\xE9": "aé",
	} {
		if got := string(Decode([]byte(saved))); got != want {
			t.Errorf("%q gave %q, want %q", saved, got, want)
		}
	}
}
