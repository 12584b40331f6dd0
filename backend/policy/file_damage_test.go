package policy

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestNoDamageToTheFileLosesARecordInSilence(t *testing.T) {
	t.Parallel()
	const records = 600
	path := filepath.Join(t.TempDir(), "policy.db")
	file, err := OpenFile(path)
	testenv.Must(t, err)
	var rows []backend.Row
	for i := range records {
		rows = append(rows, backend.Row{Key: fmt.Sprintf("c%04d", i), Value: []byte(`{"plan":"pro"}`)})
	}
	testenv.Must(t, file.Write(t.Context(), rows))
	testenv.Must(t, file.Close())
	good, err := os.ReadFile(path)
	testenv.Must(t, err)

	page := os.Getpagesize()
	damaged := map[string][]byte{}
	for start := 0; start < len(bytes.TrimRight(good, "\x00")); start += page {
		damaged[fmt.Sprint("a cut at ", start)] = good[:start]
		for _, offset := range []int{0, page / 4} {
			zeroed := slices.Clone(good)
			clear(zeroed[start+offset : start+page])
			damaged[fmt.Sprint("zeros from ", start+offset)] = zeroed
		}
	}
	mostSalvaged := 0
	for what, content := range damaged {
		path := testenv.WriteFile(t, filepath.Join(t.TempDir(), "policy.db"), string(content))
		file, err := OpenFile(path)
		if errors.Is(err, storage.ErrDamagedFile) {
			aside, salvageErr := SalvageFile(path)
			testenv.Must(t, salvageErr)
			if testenv.ReadFile(t, aside) != string(content) {
				t.Errorf("after %s, the file was not kept as it was", what)
			}
			file, err = OpenFile(path)
		}
		testenv.Must(t, err)
		left, err := file.List(t.Context(), "", "\xff", 2*records)
		testenv.Must(t, err)
		lost, err := file.Lost()
		testenv.Must(t, errors.Join(err, file.Close()))
		if len(left) != records && !lost {
			t.Errorf("after %s, %d records are left and none is said to be lost", what, len(left))
		}
		// The first record is gone, so this salvage has had to get past a bad page.
		if len(left) > 0 && left[0].Key != rows[0].Key {
			mostSalvaged = max(mostSalvaged, len(left))
		}
	}
	if mostSalvaged < records/2 {
		t.Errorf("only %d records were salvaged from behind a bad page", mostSalvaged)
	}
}

func TestAFileThatCannotBeReadIsNotCalledDamaged(t *testing.T) {
	_, err := OpenFile(t.TempDir())
	if err == nil || errors.Is(err, storage.ErrDamagedFile) {
		t.Errorf("opening a directory: %v", err)
	}
}
