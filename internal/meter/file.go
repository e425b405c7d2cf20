package meter

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// saveEvery bounds what a crash forgives.
	saveEvery  = 2 * time.Second
	fileHeader = "surety meter 1\n"
)

// save writes the counts, if they have changed.
func (m *Meter) save() error {
	var readings []bond.Reading
	m.mu.Lock()
	changed := m.changed
	if m.changed = false; changed {
		for _, t := range m.tabs {
			readings = append(readings, t.days...)
		}
	}
	m.mu.Unlock()
	if !changed {
		return nil
	}
	err := writeCounts(m.config.Path, readings)
	if err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.changed = true
	}
	return err
}

func writeCounts(path string, readings []bond.Reading) error {
	data, err := binary.Append([]byte(fileHeader), binary.BigEndian, readings)
	if err != nil {
		return err
	}
	return durable.WriteFile(path, binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)), 0o600)
}

// readCounts gives none for a missing file, and none of a damaged one, where a flipped bit could be a large bill.
func readCounts(path string) ([]bond.Reading, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	end := max(len(data)-crc32.Size, 0)
	records, known := bytes.CutPrefix(data[:end], []byte(fileHeader))
	if !known || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return nil, fault.Corrupt.Errorf("the file is damaged")
	}
	readings := make([]bond.Reading, len(records)/binary.Size(bond.Reading{}))
	_, err = binary.Decode(records, binary.BigEndian, readings)
	return readings, err
}
