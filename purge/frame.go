package purge

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
)

// docs/internals/journal.md describes the format. Every frame has the same size, so that
// no damaged length can pass for a torn tail.
const (
	frameSize      = 32
	checksumAt     = frameSize - 4
	journalMagic   = "respcache purges"
	journalVersion = 1

	frameHard   = 'H'
	frameSoft   = 'S'
	frameEpoch  = 'E'
	frameCommit = 'C'
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// encoder writes frames. Each checksum continues the one before, so that a
// frame can't be moved or left out.
type encoder struct {
	out      []byte
	checksum uint32
}

func (e *encoder) seal() {
	e.checksum = crc32.Update(e.checksum, castagnoli, e.out[len(e.out)-checksumAt:])
	e.out = le.AppendUint32(e.out, e.checksum)
}

func (e *encoder) header() {
	e.out = le.AppendUint64(le.AppendUint32(append(e.out, journalMagic...), journalVersion), 0)
	e.seal()
}

func (e *encoder) frame(kind byte, in scope, a, b, c uint64) {
	e.out = append(e.out, kind, byte(in), 0, 0)
	e.out = le.AppendUint64(le.AppendUint64(le.AppendUint64(e.out, a), b), c)
	e.seal()
}

// batch writes frames that count only together.
func (e *encoder) batch(s state) {
	e.out = slices.Grow(e.out, (len(s.changes)+len(s.history)+1)*frameSize)
	for _, c := range s.changes {
		kind := byte(frameHard)
		if c.soft {
			kind = frameSoft
		}
		e.frame(kind, c.scope, c.digest, c.generation, uint64(c.time))
	}
	for _, run := range s.history {
		e.frame(frameEpoch, 0, run.run, run.last, 0)
	}
	e.frame(frameCommit, 0, s.ceiling, s.retired, 0)
}

// decode reads a journal. It drops a last batch that is cut short, and fails
// for any other damage.
func decode(r io.Reader) (state, error) {
	var (
		in        = bufio.NewReader(r)
		frame     = make([]byte, frameSize)
		checksum  uint32
		s         state
		epochs    history // of the open batch
		committed = -1    // how many changes are in whole batches
	)
	for offset := 0; ; offset += frameSize {
		if _, err := io.ReadFull(in, frame); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			break
		} else if err != nil {
			return state{}, err
		}
		if checksum = crc32.Update(checksum, castagnoli, frame[:checksumAt]); checksum != le.Uint32(frame[checksumAt:]) {
			return state{}, fmt.Errorf("wrong checksum at byte %d", offset)
		}
		a, b, c := le.Uint64(frame[4:]), le.Uint64(frame[12:]), le.Uint64(frame[20:])
		switch kind := frame[0]; {
		case offset == 0:
			if string(frame[:len(journalMagic)]) != journalMagic || le.Uint32(frame[len(journalMagic):]) != journalVersion {
				return state{}, fmt.Errorf("not a purge journal of version %d", journalVersion)
			}
		case kind == frameHard || kind == frameSoft:
			s.changes = append(s.changes, change{selector{scope(frame[1]), a}, stamp{b, int64(c)}, kind == frameSoft})
		case kind == frameEpoch:
			epochs = epochs.with(runHead{a, b})
		case kind == frameCommit:
			for _, e := range epochs {
				s.history = s.history.with(e)
			}
			s.ceiling, s.retired, epochs, committed = max(s.ceiling, a), max(s.retired, b), nil, len(s.changes)
		default:
			return state{}, fmt.Errorf("unknown frame at byte %d", offset)
		}
	}
	// The first batch arrives by rename, so no crash tears it.
	if committed < 0 {
		return state{}, errors.New("it ends before its first commit")
	}
	if s.changes = s.changes[:committed]; !s.valid() {
		return state{}, errors.New("its records contradict each other")
	}
	return s, nil
}
