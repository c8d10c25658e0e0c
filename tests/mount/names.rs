use crate::support::image::Image;

#[test]
fn a_file_survives_an_unmount() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    std::fs::write(mount.join("file"), "kept").unwrap();
    mount.unmount();
    assert_eq!(std::fs::read(image.mount().join("file")).unwrap(), b"kept");
}
