package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config/internal/yamlfile"
)

// Load reads the rules at some paths, each a file or a directory.
func Load(paths []string, options RuleOptions) (*Rules, error) {
	found, err := scan(paths...)
	if err != nil {
		return nil, err
	}
	if err := found.requireFiles(paths, options); err != nil {
		return nil, err
	}
	return Parse(found.files, options)
}

// A listing is what was found at the rule paths.
type listing struct {
	files []File
	// real holds each file and directory visited, with links resolved.
	real map[string]bool
	size int64
}

func scan(paths ...string) (*listing, error) {
	l := &listing{real: map[string]bool{}}
	var faults []error
	for _, path := range paths {
		faults = append(faults, l.visit(path, true))
	}
	return l, errors.Join(faults...)
}

// requireFiles refuses an empty directory, which is usually a missing mount.
func (l *listing) requireFiles(paths []string, options RuleOptions) error {
	if len(l.files) == 0 && !options.RatelimitSyntax {
		return fmt.Errorf("%s: no rule files here", strings.Join(paths, ", "))
	}
	return nil
}

func (l *listing) visit(path string, named bool) error {
	info, err := os.Stat(path)
	if !named && errors.Is(err, fs.ErrNotExist) {
		return nil // Kubernetes leaves a removed key's link dangling for a moment
	}
	if err != nil {
		return pathFault(path, err)
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		if l.real[target] {
			return nil
		}
		l.real[target] = true
	}
	switch {
	case info.IsDir():
		return l.visitDirectory(path)
	case named || info.Mode().IsRegular():
		return l.read(path)
	}
	return nil
}

func (l *listing) visitDirectory(path string) error {
	entries, err := os.ReadDir(path)
	if err != nil {
		return pathFault(path, err)
	}
	var faults []error
	for _, entry := range entries {
		if !isLeftover(entry.Name()) {
			faults = append(faults, l.visit(filepath.Join(path, entry.Name()), false))
		}
	}
	return errors.Join(faults...)
}

func (l *listing) read(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return pathFault(path, err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, yamlfile.MaxSize-l.size+1))
	if err != nil {
		return pathFault(path, err)
	}
	if l.size += int64(len(data)); l.size > yamlfile.MaxSize {
		return fmt.Errorf("%s: the rules exceed the limit of 64 MiB", path)
	}
	l.files = append(l.files, File{path, data})
	return nil
}

func pathFault(path string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	return fmt.Errorf("%s: %w", path, err)
}

var leftoverExtensions = strings.Fields(`.swp .swo .swx .bak .tmp .orig .rej .old .save
	.dpkg-old .dpkg-new .dpkg-dist .rpmsave .rpmnew`)

// isLeftover reports whether editors, Kubernetes or the system made a name.
func isLeftover(name string) bool {
	const vimWriteTest = "4913"
	return strings.HasPrefix(name, ".") || strings.HasPrefix(name, "#") || strings.HasSuffix(name, "~") ||
		strings.Contains(name, "___jb_") || name == vimWriteTest || name == "lost+found" ||
		slices.Contains(leftoverExtensions, strings.ToLower(filepath.Ext(name)))
}
