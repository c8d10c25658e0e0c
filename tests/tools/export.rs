//! Exports from damaged and hostile images.

use crate::shell::{Shell, script};
use annealfs::address::BLOCK_SIZE;
use annealfs::console::image;
use annealfs::fs::space::Need;
use annealfs::fs::tree::{Kind, Nodes};
use annealfs::fs::{Entry, FileKind, Filesystem, Ino, New};

/// Changes `disk.img` behind the tools' backs.
fn tamper(shell: &Shell, change: impl FnOnce(&Filesystem)) {
    let filesystem = image::open(&shell.directory.join("disk.img"), true).unwrap();
    change(&filesystem);
    filesystem.close().unwrap();
}

#[test]
fn a_directory_that_holds_files_is_refused() {
    script(
        &[],
        r#"
        mkfs-annealfs --size 16M disk.img
        exits 1 'not empty' annealfs export disk.img .
        seq 9 >text
        exits 1 'not an annealfs image' annealfs export text out
        [ ! -e out ]
    "#,
    );
}

#[test]
fn a_damaged_block_costs_only_its_bytes() {
    script(
        &[],
        r#"
        mkdir tree; seq -f 'line %010g' 100000 >tree/hurt; seq 5000 >tree/sound
        mkfs-annealfs --size 16M --from tree disk.img
        at=$(grep -abo 'line 0000000513' disk.img | cut -d : -f 1)
        printf X | dd of=disk.img bs=1 seek=$at conv=notrunc
        cp disk.img before
        exits 1 '/hurt: bytes 8192 to 12287 cannot be read' annealfs export disk.img out
        dd if=/dev/zero of=tree/hurt bs=4096 seek=2 count=1 conv=notrunc
        diff -r tree out
        cmp disk.img before
    "#,
    );
}

#[test]
fn an_image_that_lost_its_end_gives_up_the_rest() {
    script(
        &[],
        r#"
        mkdir tree; seq 5000 >tree/small
        mkfs-annealfs --size 1G --from tree disk.img
        truncate -s 500M disk.img
        exits 1 'cut short' annealfs export disk.img out
        diff -r tree out
    "#,
    );
}

#[test]
fn a_lost_leaf_hides_only_its_own_entries() {
    let Some(shell) = Shell::needing(&[]) else { return };
    shell.run(
        "mkdir tree; (cd tree; seq -f '%0100g' 500 | xargs touch); mkfs-annealfs -s 16M -d tree disk.img",
    );
    let mut lost = 0;
    tamper(&shell, |filesystem| {
        let leaf = filesystem.store().query(|tree| {
            let node = tree.descend(Ino::ROOT.key(Kind::Entry, 250), |_, _| {})?.node;
            Ok((node.pointer(), node.len()))
        });
        let (pointer, entries) = leaf.unwrap();
        lost = entries;
        pointer
            .copies()
            .into_iter()
            .for_each(|copy| filesystem.volume().write(copy, &[0; BLOCK_SIZE]).unwrap());
    });
    shell.run(&format!("exits 1 '/: {lost} of its entries cannot be read' annealfs export disk.img out"));
    assert_eq!(shell.directory.join("out").read_dir().unwrap().count(), 500 - lost);
}

#[test]
fn hostile_names_symlinks_and_cycles_stay_inside() {
    let Some(shell) = Shell::needing(&[]) else { return };
    shell.run("mkfs-annealfs --size 16M disk.img; mkdir outside; echo kept >outside/victim");
    let describe = "find outside -printf '%p %m %s %T@ %C@\n'";
    let before = shell.run(describe);
    tamper(&shell, |filesystem| {
        let create =
            |parent, name: &str, new: New| filesystem.create(parent, name.as_bytes(), &new).unwrap().ino;
        let symlink = |target| New { target, ..New::of(FileKind::Symlink, 0o777) };
        create(Ino::ROOT, "door", symlink(b"../outside"));
        create(Ino::ROOT, "trap", symlink(b"../outside/victim"));
        let [directory, other] =
            ["directory", "other"].map(|name| create(Ino::ROOT, name, New::of(FileKind::Directory, 0o777)));
        let file = create(other, "file", New::of(FileKind::File, 0o777));
        filesystem.write(file, 0, b"planted").unwrap();
        let absolute = shell.directory.join("outside/absolute").display().to_string();
        let forged = [
            (Ino::ROOT, 2000, "trap", file, FileKind::File),
            (Ino::ROOT, 2001, "../outside/relative", file, FileKind::File),
            (Ino::ROOT, 2002, "door/through", file, FileKind::File),
            (Ino::ROOT, 2003, &absolute, file, FileKind::File),
            // These two take the place of `other`, so that it is first reached through them.
            (Ino::ROOT, 5, "door", other, FileKind::Directory),
            (directory, 2, "..", other, FileKind::Directory),
            (directory, 3, "circle", directory, FileKind::Directory),
        ];
        for (parent, position, name, ino, kind) in forged {
            let entry = Entry { position, ino, kind, name: name.into() };
            filesystem
                .store()
                .transact(Need::NewMetadata, |transaction| entry.store(transaction, parent))
                .unwrap();
        }
    });
    shell.run(
        r#"
        exits 1 '/directory/circle: left out' annealfs export disk.img out
        [ "$(find out | sort | xargs)" = 'out out/directory out/door out/trap' ]
        exits 1 '/door: left out: File exists' annealfs export disk.img again
        exits 1 'an entry is malformed' annealfs export disk.img once-more
    "#,
    );
    assert_eq!(shell.run(describe), before);
}
