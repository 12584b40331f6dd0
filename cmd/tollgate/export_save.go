package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// saveExport replaces a file in one step, so that a full disk leaves an earlier export as it was.
//
// If the store was emptied while no replica ran, none knows of a loss. So unless the export is
// partial, one with no records does not replace one that has some.
func saveExport(path string, export []byte, isPartial bool) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		// Consumers' ids may be API keys, so a new file is for its owner alone.
		return os.WriteFile(path, export, 0o600)
	}
	old, err := os.Stat(target)
	if err != nil || !old.Mode().IsRegular() {
		return os.WriteFile(path, export, 0o600)
	}
	if !isPartial && !hasRecords(bytes.NewReader(export)) && fileHasRecords(target) {
		return fmt.Errorf("the server has no consumers or groups, and %s has some, so it is left as it is; "+
			"restore them with tollgate policy import, or replace the file with --partial", path)
	}

	file, err := os.CreateTemp(filepath.Dir(target), filepath.Base(target)+".partial-*")
	if errors.Is(err, os.ErrPermission) {
		return os.WriteFile(path, export, 0o600) // The file may be writable though its directory is not.
	}
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, writeErr := file.Write(export)
	if err := errors.Join(writeErr, file.Chmod(old.Mode().Perm()), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), target)
}

func fileHasRecords(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return hasRecords(bufio.NewReader(file))
}

// hasRecords reads an export only as far as its first record, which is its second object.
func hasRecords(export io.Reader) bool {
	tokens := json.NewDecoder(export)
	for objects := 0; objects < 2; {
		token, err := tokens.Token()
		if err != nil {
			return false
		}
		if token == json.Delim('{') {
			objects++
		}
	}
	return true
}
