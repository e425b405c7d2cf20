package driver

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"gopkg.in/ini.v1"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const whereCredentials = "give credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in ~/.aws/credentials"

// awsCredentials finds keys in the environment, or else in the shared file,
// which it reads again each minute so that keys can be changed under a node.
// The library's reader of that file would also run programs and call services.
type awsCredentials struct{ credentials.Expiry }

func (c *awsCredentials) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	return c.Retrieve()
}

func (c *awsCredentials) Retrieve() (keys credentials.Value, err error) {
	keys = keysOf(os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN"))
	switch {
	case keys.AccessKeyID == "" && keys.SecretAccessKey == "":
		keys, err = sharedKeys()
	case keys.AccessKeyID == "" || keys.SecretAccessKey == "":
		err = fault.Refused.Errorf("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set: set both")
	}
	if err != nil {
		return credentials.Value{}, err
	}
	c.SetExpiration(time.Now().Add(time.Minute), 0)
	return keys, nil
}

func keysOf(id, secret, token string) credentials.Value {
	return credentials.Value{
		AccessKeyID: text.Unwrap(id), SecretAccessKey: text.Unwrap(secret), SessionToken: text.Unwrap(token),
		SignerType: credentials.SignatureV4,
	}
}

func sharedKeys() (keys credentials.Value, err error) {
	path := os.Getenv("AWS_SHARED_CREDENTIALS_FILE")
	if home, err := os.UserHomeDir(); path == "" && err == nil {
		path = filepath.Join(home, ".aws", "credentials")
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return keys, fault.Refused.Errorf("there are no credentials for S3: %s", whereCredentials)
	} else if err != nil {
		return keys, fault.Refused.Errorf("cannot read the credentials for S3: %w", err)
	}
	file, err := ini.LoadSources(ini.LoadOptions{InsensitiveKeys: true, SpaceBeforeInlineComment: true}, []byte(text.Decode(data)))
	if err != nil { // which quotes the line
		return keys, fault.Refused.Errorf("%q is malformed: each line should be [PROFILE] or NAME = VALUE", path)
	}
	name := cmp.Or(text.Unwrap(os.Getenv("AWS_PROFILE")), "default")
	profile := file.Section(name)
	keys = keysOf(profile.Key("aws_access_key_id").Value(), profile.Key("aws_secret_access_key").Value(), profile.Key("aws_session_token").Value())
	if keys.AccessKeyID == "" || keys.SecretAccessKey == "" {
		return keys, fault.Refused.Errorf("the profile %q in %q needs aws_access_key_id and aws_secret_access_key: add them, or set AWS_PROFILE", name, path)
	}
	return keys, nil
}
