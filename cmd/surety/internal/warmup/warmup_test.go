package warmup

import (
	"runtime"
	"testing"
)

func TestCollectionIsPutOffUntilDone(t *testing.T) {
	live := func() uint64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc
	}
	if ballast == nil {
		t.Skip("an earlier run has called Done")
	}
	before := live()
	Done()
	if after := live(); before < after+16<<20 {
		t.Errorf("%d bytes were live, and %d are after Done", before, after)
	}
}
