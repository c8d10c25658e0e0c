//! The public API, beyond its example.

use crate::support::image::Scratch;
use crate::support::machine::isolate;
use crate::support::{MIB, noise};
use annealfs::{Error, FileKind, Image, VolumeError};

#[test]
fn synced_changes_outlive_an_image_that_is_dropped() {
    isolate();
    let (scratch, data) = (Scratch::default(), noise(1, 3 * MIB + 5));
    let path = scratch.join("disk.img");
    let image = Image::create(&path, 16 << 20).unwrap();
    image.create_dir("/directory").unwrap();
    image.create_file("directory/file").unwrap();
    image.write_at("./directory/file", 7, &data).unwrap();
    image.sync().unwrap();
    drop(image);

    let (image, mut buffer) = (Image::open(&path).unwrap(), vec![0; 5 * MIB]);
    assert_eq!(image.read_at("directory/file", 7, &mut buffer).unwrap(), data.len());
    assert!(buffer.starts_with(&data));
    assert_eq!(image.metadata("directory").unwrap().kind, FileKind::Directory);
    assert!(matches!(image.metadata("directory/file/below"), Err(Error::NotDirectory)));
    assert!(matches!(image.metadata("directory/.."), Err(Error::Invalid)));
    assert!(matches!(image.write_at("directory/file", 0, &vec![1; 20 * MIB]), Err(Error::NoSpace)));
    assert!(matches!(image.remove("directory"), Err(Error::NotEmpty)));
    image.remove("directory/file").unwrap();
    image.remove("directory").unwrap();
    image.close().unwrap();

    assert!(Image::create(&path, 16 << 20).is_err());
    let image = Image::open_read_only(&path).unwrap();
    assert!(image.read_dir("/").unwrap().is_empty());
    assert!(matches!(image.create_dir("new"), Err(Error::Volume(VolumeError::ReadOnly))));
}
