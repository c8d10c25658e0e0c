//! The spare superblocks of whatever the disk held before.

use crate::shell::script;
use crate::support::machine::Need::*;

/// `ext_spares` prints the offset of each spare of disk.img by dumpe2fs, and `left` those of the offsets in
/// the file `places` that still have the magic. `wiped` forgets the first superblock in one of three ways.
const TOOLS: &str = r#"
ext_spares() {
    dumpe2fs disk.img 2>/dev/null |
        awk '/^Block size:/ { size = $3 } /Backup superblock at/ { printf "%.0f\n", $4 * size }'
}
left() {
    python3 -c "
import os
disk = os.open('disk.img', os.O_RDONLY)
print(*(at for at in map(int, open('places')) if os.pread(disk, 2, at + 56) == b'\x53\xef'))"
}
wiped() {
    case $1 in
        wipefs) wipefs -aq disk.img ;;
        zeros) dd if=/dev/zero of=disk.img bs=1M count=1 conv=notrunc status=none ;;
    esac
}
"#;

#[test]
fn mkfs_leaves_no_spare_of_ext_in_any_shape() {
    let steps = r#"
        while read -r size how options; do
            rm -f disk.img; truncate -s $size disk.img
            mke2fs -qF -N 16 -O ^has_journal,^resize_inode $options disk.img 2>/dev/null
            ext_spares >places
            wiped $how
            [ -n "$(left)" ]
            mkfs-annealfs -q $([ $how != forced ] || echo --force) disk.img
            [ -z "$(left)" ] || { echo "$options: $(left)" >&2; false; }
            fsck-annealfs -n disk.img
        done <<END
            8G forced -t ext4 -b 4096
            8G zeros -t ext4 -b 4096
            2G wipefs -t ext4 -b 2048
            1G zeros -t ext4 -b 1024
            40G zeros -t ext4 -b 65536
            8G zeros -t ext4 -b 8192
            1G wipefs -t ext4 -b 4096 -g 5000
            8G forced -t ext4 -b 4096 -O bigalloc -C 16384
            8G zeros -t ext4 -b 4096 -O sparse_super2
            100M zeros -t ext2 -b 1024 -O ^sparse_super
END
    "#;
    script(&[Program("wipefs"), Program("mke2fs"), Program("python3")], &format!("{TOOLS}{steps}"));
}

#[test]
fn mkfs_leaves_no_spare_of_other_kinds() {
    let steps = r#"
        count() {
            python3 -c "
import os
disk, magic, at, count = os.open('disk.img', os.O_RDONLY), b'$1', 0, 0
try:
    while True:
        at = os.lseek(disk, at, os.SEEK_DATA)
        data = os.pread(disk, os.lseek(disk, at, os.SEEK_HOLE) - at, at)
        at, count = at + len(data), count + data.count(magic)
except OSError:
    print(count)"
        }
        gpt() { echo label: gpt | sfdisk -q "$1"; }
        while read -r how magic make; do
            # The last sector lies beyond the last whole block.
            rm -f disk.img; truncate -s $((400 * 1024 + 3))K disk.img
            $make disk.img >/dev/null 2>&1 </dev/null
            wiped $how
            [ "$(count $magic)" -gt 0 ]
            mkfs-annealfs -qf disk.img
            [ "$(count $magic)" = 0 ] || { echo "$make" >&2; false; }
        done <<'END'
            zeros XFSB mkfs.xfs -q
            wipefs XFSB mkfs.xfs -q -d agcount=5
            zeros _BHRfS_M mkfs.btrfs -q
            zeros NTFS\x20\x20\x20\x20 mkfs.ntfs -qfF
            forced \x10\x20\xf5\xf2\x01 mkfs.f2fs -q
            forced FAT32\x20\x20\x20 mkfs.fat -F 32
            forced EXFAT\x20\x20\x20 mkfs.exfat
            zeros EFI\x20PART gpt
END
    "#;
    let makers =
        ["mkfs.xfs", "mkfs.btrfs", "mkfs.ntfs", "mkfs.f2fs", "mkfs.fat", "mkfs.exfat", "sfdisk", "python3"];
    script(&makers.map(Program), &format!("{TOOLS}{steps}"));
}

#[test]
fn made_up_superblocks_do_not_hold_mkfs_up() {
    let steps = r#"
        python3 -c "
import random, struct
random.seed(1)
disk = bytearray(random.randbytes(16 << 20))
for at in range(1024, len(disk), 8192):
    struct.pack_into('<IIII', disk, at + 20, 1, 0, 0, random.choice([8, 16, 24]))
    struct.pack_into('<H18xI20xI', disk, at + 56, 0xEF53, 0, 0)
open('disk.img', 'wb').write(disk)"
        seq 9216 8192 $((16 << 20)) >places
        mkfs-annealfs -qf disk.img
        [ -z "$(left)" ]
    "#;
    script(&[Program("python3")], &format!("{TOOLS}{steps}"));
}

/// The spares are put back as an earlier mkfs would have left them.
#[test]
fn fsck_wipes_the_spares_in_an_existing_volume_and_no_file() {
    let steps = r#"
        truncate -s 512M disk.img
        mke2fs -qF -t ext4 -b 1024 disk.img
        ext_spares >places
        cp disk.img old.img
        put_back() {
            for at; do
                dd if=old.img of=disk.img bs=1K skip=$((at >> 10)) seek=$((at >> 10)) count=1 conv=notrunc status=none
            done
        }
        # A file whose every block looks like a spare, and which covers the place of one.
        mkdir tree
        python3 -c "
spare = open('old.img', 'rb').read(8194 << 10)[-1024:]
open('tree/machine.img', 'wb').write(spare * (40 << 10))"
        mkfs-annealfs -qf --from tree disk.img
        in_file=$(left)
        [ -n "$in_file" ]
        put_back $(grep -vFxf <(tr ' ' '\n' <<<$in_file) places)
        all=$(left)

        exits 0 'run fsck-annealfs -y' fsck-annealfs -n disk.img
        # While the first superblock is there, that filesystem may be the newer one.
        put_back 1024
        fsck-annealfs -y disk.img
        [ "$(left)" = "$all" ]
        wiped wipefs
        exits 0 'wiped the spare superblocks' fsck-annealfs -p disk.img
        [ "$(left)" = "$in_file" ]
        [[ $(fsck-annealfs -fn disk.img) != *note* ]]
        annealfs export disk.img out
        cmp {tree,out}/machine.img
    "#;
    script(&[Program("wipefs"), Program("mke2fs"), Program("python3")], &format!("{TOOLS}{steps}"));
}
