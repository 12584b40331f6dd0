package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

func newRestore() *cobra.Command {
	c := new(client)
	r := restorer{series: series{client: c, path: "/v1/restore"}}
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Add a backup to what a running server has",
		Long: `Add a backup to what a running server has. Its consumers and groups replace those
with the same ids. Its usage is added, and counts once however often it is restored.
If the file is damaged, nothing is changed.`,
		Args: needs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			r.shown.w = cmd.ErrOrStderr()
			if err := r.restore(args[0]); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "restored", r.whole)
			if r.last.EndedLoss {
				fmt.Fprintln(cmd.OutOrStdout(), lossEnded)
			}
			return nil
		},
	}
	c.addFlags(cmd.Flags())
	cmd.Flags().DurationVar(&r.patience, "retry-for", adminapi.ImportPatience,
		"how long to wait for a server or a Redis that fails part of the way")
	return cmd
}

// A restorer reads a backup twice: first to check all of it, and then to send it.
type restorer struct {
	series
	shown progress

	file   *os.File
	header adminapi.BackupHeader
	whole  tally
	sent   int // records
}

func (r *restorer) restore(path string) (err error) {
	r.shown.start()
	if r.file, err = os.Open(path); err != nil {
		return fmt.Errorf("nothing was restored: %w", err)
	}
	defer r.file.Close()
	if err := r.check(); err != nil {
		return fmt.Errorf("nothing was restored: %s: %w", path, err)
	}
	// A step with no records shows whether the server will take this backup at all.
	if err := r.sendStep(true); err != nil {
		return fmt.Errorf("nothing was restored: %w", err)
	}
	if err := r.run(r.sendAll); err != nil {
		return fmt.Errorf("%w\nAt least %d of %d records were restored. Restore the file again to finish: nothing will count twice",
			err, r.sent, r.whole.total())
	}
	return nil
}

func (r *restorer) read(visit func(adminapi.Frame) error) (adminapi.BackupHeader, error) {
	if _, err := r.file.Seek(0, io.SeekStart); err != nil {
		return adminapi.BackupHeader{}, fmt.Errorf("it is read twice, so it must be a regular file: %w", err)
	}
	return adminapi.ReadBackup(bufio.NewReader(r.file), visit)
}

func (r *restorer) check() (err error) {
	r.whole = tally{}
	r.header, err = r.read(func(frame adminapi.Frame) error {
		r.whole.add(frame)
		r.shown.show("%d records checked", r.whole.total())
		return nil
	})
	return err
}

func (r *restorer) sendAll() error {
	r.sent = 0
	// This gets a position, so that the first records are waited for like the rest.
	if err := r.sendStep(true); err != nil {
		return err
	}
	_, err := r.read(func(frame adminapi.Frame) error {
		if err := r.sendStep(true, frame); err != nil {
			return err
		}
		r.sent += len(frame.Records)
		r.shown.show("%d of %d records restored", r.sent, r.whole.total())
		return nil
	})
	if err != nil {
		return err
	}
	return r.sendStep(false)
}

func (r *restorer) sendStep(more bool, frames ...adminapi.Frame) error {
	var body bytes.Buffer
	step, err := adminapi.NewBackupWriter(&body, r.header)
	if err != nil {
		return err
	}
	for _, frame := range frames {
		err = errors.Join(err, step.Write(frame))
	}
	if err := errors.Join(err, step.End()); err != nil {
		return err
	}
	return r.send(body.Bytes(), more)
}
