package nfs3

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"

	"nfsquared/internal/xdr"
)

// A peer decodes a message with go-xdr, and encodes it again to w.
type peer func(r io.Reader, w io.Writer) (reflect.Value, error)

func plain[T any](read func(io.Reader) (T, int64, error), write func(io.Writer, T) (int64, error)) peer {
	return func(r io.Reader, w io.Writer) (reflect.Value, error) {
		m, _, err := read(r)
		if err == nil {
			_, err = write(w, m)
		}
		return reflect.ValueOf(&m).Elem(), err
	}
}

func union[T io.WriterTo](read func(io.Reader) (T, int64, error)) peer {
	return plain(read, func(w io.Writer, m T) (int64, error) { return m.WriteTo(w) })
}

func record[T any, P interface {
	*T
	io.ReaderFrom
	io.WriterTo
}]() peer {
	return union(func(r io.Reader) (P, int64, error) {
		m := P(new(T))
		n, err := m.ReadFrom(r)
		return m, n, err
	})
}

const (
	createdNames = "Handle=obj Attr=obj_attributes"
	listingNames = "DirAttr=dir_attributes Verifier=cookieverf Entries=reply.entries EOF=reply.eof"
)

// messages pairs every message with go-xdr's. names gives the RFC's name for
// each of our fields that is called something else.
var messages = []struct {
	name  string
	ours  message
	peer  peer
	names string
}{
	{"GETATTR args", &HandleArgs{}, record[nfsv3.Getattr3args](), "Handle=object"},
	{"GETATTR res", &GetattrRes{}, union(nfsv3.ReadGetattr3res), "Attr=obj_attributes"},
	{"SETATTR args", &SetattrArgs{}, record[nfsv3.Setattr3args](), "Handle=object Attr=new_attributes"},
	{"SETATTR res", &WccRes{}, union(nfsv3.ReadSetattr3res), "Wcc=obj_wcc"},
	{"LOOKUP args", &DirOp{}, record[nfsv3.Lookup3args](), "Dir=what.dir Name=what.name"},
	{"LOOKUP res", &LookupRes{}, union(nfsv3.ReadLookup3res), "Handle=object Attr=obj_attributes DirAttr=dir_attributes"},
	{"ACCESS args", &AccessArgs{}, record[nfsv3.Access3args](), "Handle=object"},
	{"ACCESS res", &AccessRes{}, union(nfsv3.ReadAccess3res), "Attr=obj_attributes"},
	{"READLINK args", &HandleArgs{}, record[nfsv3.Readlink3args](), "Handle=symlink"},
	{"READLINK res", &ReadlinkRes{}, union(nfsv3.ReadReadlink3res), "Attr=symlink_attributes Target=data"},
	{"READ args", &ReadArgs{}, record[nfsv3.Read3args](), "Handle=file"},
	{"READ res", &ReadRes{}, union(nfsv3.ReadRead3res), "Attr=file_attributes"},
	{"WRITE args", &WriteArgs{}, record[nfsv3.Write3args](), "Handle=file"},
	{"WRITE res", &WriteRes{}, union(nfsv3.ReadWrite3res), "Wcc=file_wcc Verifier=verf"},
	{"CREATE args", &CreateArgs{}, record[nfsv3.Create3args](), "Mode=how.mode Attr=how.obj_attributes Verifier=how.verf"},
	{"CREATE res", &CreateRes{}, union(nfsv3.ReadCreate3res), createdNames},
	{"MKDIR args", &MkdirArgs{}, record[nfsv3.Mkdir3args](), "Attr=attributes"},
	{"MKDIR res", &CreateRes{}, union(nfsv3.ReadMkdir3res), createdNames},
	{"SYMLINK args", &SymlinkArgs{}, record[nfsv3.Symlink3args](), "Attr=symlink.symlink_attributes Target=symlink.symlink_data"},
	{"SYMLINK res", &CreateRes{}, union(nfsv3.ReadSymlink3res), createdNames},
	{"MKNOD args", &MknodArgs{}, record[nfsv3.Mknod3args](), "Type=what.type Attr=what Device=what.spec"},
	{"MKNOD res", &CreateRes{}, union(nfsv3.ReadMknod3res), createdNames},
	{"REMOVE args", &DirOp{}, record[nfsv3.Remove3args](), "Dir=object.dir Name=object.name"},
	{"REMOVE res", &WccRes{}, union(nfsv3.ReadRemove3res), "Wcc=dir_wcc"},
	{"RMDIR args", &DirOp{}, record[nfsv3.Rmdir3args](), "Dir=object.dir Name=object.name"},
	{"RMDIR res", &WccRes{}, union(nfsv3.ReadRmdir3res), "Wcc=dir_wcc"},
	{"RENAME args", &RenameArgs{}, record[nfsv3.Rename3args](), ""},
	{"RENAME res", &RenameRes{}, union(nfsv3.ReadRename3res), "FromWcc=fromdir_wcc ToWcc=todir_wcc"},
	{"LINK args", &LinkArgs{}, record[nfsv3.Link3args](), "Handle=file"},
	{"LINK res", &LinkRes{}, union(nfsv3.ReadLink3res), "Attr=file_attributes DirWcc=linkdir_wcc"},
	{"READDIR args", &ReaddirArgs{}, record[nfsv3.Readdir3args](), "Verifier=cookieverf"},
	{"READDIR res", &ReaddirRes{}, union(nfsv3.ReadReaddir3res), listingNames},
	{"READDIRPLUS args", &ReaddirplusArgs{}, record[nfsv3.Readdirplus3args](), "Verifier=cookieverf"},
	{"READDIRPLUS res", &ReaddirplusRes{}, union(nfsv3.ReadReaddirplus3res), listingNames},
	{"FSSTAT args", &HandleArgs{}, record[nfsv3.Fsstat3args](), "Handle=fsroot"},
	{"FSSTAT res", &FsstatRes{}, union(nfsv3.ReadFsstat3res), "Attr=obj_attributes " +
		"TotalBytes=tbytes FreeBytes=fbytes AvailBytes=abytes TotalFiles=tfiles FreeFiles=ffiles AvailFiles=afiles"},
	{"FSINFO args", &HandleArgs{}, record[nfsv3.Fsinfo3args](), "Handle=fsroot"},
	{"FSINFO res", &FsinfoRes{}, union(nfsv3.ReadFsinfo3res), "Attr=obj_attributes DirPref=dtpref " +
		"ReadMax=rtmax ReadPref=rtpref ReadMult=rtmult WriteMax=wtmax WritePref=wtpref WriteMult=wtmult"},
	{"PATHCONF args", &HandleArgs{}, record[nfsv3.Pathconf3args](), "Handle=object"},
	{"PATHCONF res", &PathconfRes{}, union(nfsv3.ReadPathconf3res), "Attr=obj_attributes"},
	{"COMMIT args", &CommitArgs{}, record[nfsv3.Commit3args](), "Handle=file"},
	{"COMMIT res", &CommitRes{}, union(nfsv3.ReadCommit3res), "Wcc=file_wcc Verifier=verf"},
	{"MNT args", &MountArgs{}, plain(mount.ReadDirpath, mount.WriteDirpath), "Path="},
	{"MNT res", &MountRes{}, union(mount.ReadMountres3), "Status=fhs_status Handle=mountinfo.fhandle AuthFlavors=mountinfo.auth_flavors"},
	{"DUMP res", &DumpRes{}, plain(mount.ReadMountlist, mount.WriteMountlist), "Mounts="},
	{"EXPORT res", &ExportRes{}, plain(mount.ReadExports, mount.WriteExports), "Exports="},
}

// nestedNames is like a message's names, for the types within messages.
var nestedNames = map[string]string{
	"Time":      "Sec=seconds Nsec=nseconds",
	"Device":    "Major=specdata1 Minor=specdata2",
	"SetTime":   "How=set_it Time=",
	"EntryPlus": "Attr=name_attributes Handle=name_handle",
	"Mount":     "Host=ml_hostname Path=ml_directory",
	"Export":    "Path=ex_dir Groups=ex_groups",
}

// fields holds a message's values by their path in the RFC's definition. Zero
// values are left out, and with them the arms of unions that were not taken.
type fields map[string]string

func join(path, name string) string {
	if name == "" {
		return path
	}
	return path + "." + strings.ToLower(strings.ReplaceAll(name, "_", ""))
}

// addPlain adds what is not a struct, pointer or interface.
func (f fields) addPlain(path string, v reflect.Value) {
	switch {
	case v.IsZero():
	case v.CanInt():
		f[path] = fmt.Sprint(uint32(v.Int()))
	case v.CanUint():
		f[path] = fmt.Sprint(v.Uint())
	case v.Kind() == reflect.Slice || v.Kind() == reflect.Array:
		if v.Len() > 0 {
			f[path+"#"] = fmt.Sprint(v.Len())
		}
		for i := range v.Len() {
			if v.Index(i).Kind() == reflect.Struct {
				f.addOurs(fmt.Sprint(path, "#", i), v.Index(i), "")
			} else {
				f.addPlain(fmt.Sprint(path, "#", i), v.Index(i))
			}
		}
	default:
		f[path] = fmt.Sprint(v)
	}
}

func (f fields) addOurs(path string, v reflect.Value, names string) {
	if v.Kind() != reflect.Struct {
		f.addPlain(path, v)
		return
	}
	names += " Set=? Value= " + nestedNames[v.Type().Name()]
	for i := range v.NumField() {
		name := v.Type().Field(i).Name
		if name == "Data" {
			f.addPlain(join(path, "count"), reflect.ValueOf(v.Field(i).Len()))
		}
		if _, rest, ok := strings.Cut(" "+names, " "+name+"="); ok {
			name, _, _ = strings.Cut(rest, " ")
		}
		f.addOurs(join(path, name), v.Field(i), "")
	}
}

func (f fields) addTheirs(path string, v reflect.Value) {
	switch v.Kind() {
	case reflect.Interface:
		arm := v.Elem().Elem()
		if strings.HasSuffix(arm.Type().Name(), "_TRUE") {
			f[join(path, "?")] = "true"
			f.addTheirs(path, arm.Field(0))
			return
		}
		for _, name := range []string{"Status", "FhsStatus", "Mode", "Type", "SetIt"} {
			if get := v.MethodByName("Get" + name); get.IsValid() {
				f.addPlain(join(path, name), get.Call(nil)[0])
			}
		}
		f.addTheirs(path, arm)
	case reflect.Pointer: // a linked list, whose link is the last field
		for i := 0; !v.IsNil(); i++ {
			f[path+"#"] = fmt.Sprint(i + 1)
			node := v.Elem()
			f.addTheirFields(fmt.Sprint(path, "#", i), node, node.NumField()-1)
			v = node.Field(node.NumField() - 1)
		}
	case reflect.Struct:
		f.addTheirFields(path, v, v.NumField())
	default:
		f.addPlain(path, v)
	}
}

func (f fields) addTheirFields(path string, v reflect.Value, count int) {
	for i := range count {
		name := v.Type().Field(i).Name
		switch name {
		case "Resok", "Resfail", "Device", "DevAttributes", "PipeAttributes", "GrName":
			name = "" // levels that our messages do without
		}
		if t := v.Type().Name(); t == "NfsFh3" || strings.HasSuffix(t, "_SET_TO_CLIENT_TIME") {
			name = ""
		}
		f.addTheirs(join(path, name), v.Field(i))
	}
}

func ourFields(m message, names string) fields {
	f := fields{}
	f.addOurs("", reflect.ValueOf(m).Elem(), names)
	return f
}

func TestAgreesWithGoXDR(t *testing.T) {
	for seed, tc := range messages {
		t.Run(tc.name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, uint64(seed)))
			decoded := blank(tc.ours) // reused, as Decode must overwrite it all
			for range 100 {
				m := generate(rng, tc.ours)
				want, wire := ourFields(m, tc.names), encode(m)

				var theirWire bytes.Buffer
				theirs, err := tc.peer(bytes.NewReader(wire), &theirWire)
				if err != nil {
					t.Fatalf("go-xdr refuses %+v: %v", m, err)
				}
				if strings.HasSuffix(theirs.Type().String(), "args") {
					theirs = theirs.Elem()
				}
				got := fields{}
				if got.addTheirs("", theirs); !maps.Equal(got, want) {
					t.Fatalf("go-xdr decoded\n%v, want\n%v", got, want)
				}
				if !bytes.Equal(theirWire.Bytes(), wire) {
					t.Fatalf("go-xdr encoded\n%x, we\n%x", theirWire.Bytes(), wire)
				}

				d := xdr.NewDecoder(theirWire.Bytes())
				if decoded.Decode(&d); d.Err() != nil || len(d.Rest()) > 0 {
					t.Fatalf("decoding %+v: %v, %d bytes left", m, d.Err(), len(d.Rest()))
				}
				if got := ourFields(decoded, tc.names); !maps.Equal(got, want) {
					t.Fatalf("we decoded\n%v, want\n%v", got, want)
				}
			}
		})
	}
}

func TestStatusesAgreeWithGoXDR(t *testing.T) {
	for value, name := range nfsv3.Nfsstat3_name {
		if _, ok := statusText[Status(value)]; !ok {
			t.Errorf("%s is missing", name)
		}
	}
}
