package node

import (
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// markCARs notes in the inputs what o says about CAR files.
func markCARs(inputs []Input, o client.PutOptions) error {
	var root cas.Name
	if o.Root != "" {
		var err error
		switch root, err = cas.ParseName(o.Root); {
		case !o.CAR || len(inputs) > 1:
			return fault.Invalid.Errorf("--root chooses a DAG in one CAR file: give it with --car and one path")
		case err != nil || !root.CID.Defined() || len(root.Path) > 0:
			return fault.Invalid.Errorf("the root %.200q is not a CID", o.Root)
		}
	}
	for i := range inputs {
		inputs[i].car, inputs[i].root = o.CAR, root.CID
	}
	return nil
}
