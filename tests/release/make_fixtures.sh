#!/usr/bin/env bash
# Has a release write the fixtures of this folder. See README.md.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
release=$(cd "$1" && pwd)
export PYTHONPATH=$release
cd "$(mktemp -d)"
tools() { python -c 'import sys; from na_pipeline.cli.tools import main; sys.exit(main())' "$@"; }

tools simulate simulated --protocol tiny --samples 48 --noise 3e-4 --t1w-mm 4 --freesurfer \
    --field-maps fieldmap
# The anatomy is the user's input, and takes a quarter of the room as bytes.
python - <<'PYTHON'
import nibabel as nib

for name in ("sub-01/anat/sub-01_T1w.nii.gz", "sourcedata/freesurfer/sub-01/mri/orig.mgz"):
    image = nib.load(f"simulated/{name}")
    data = image.get_fdata()
    nib.save(type(image)((data * 255 / data.max()).astype("u1"), image.affine), f"simulated/{name}")
PYTHON
mkdir study
tools import study/raw simulated/sub-01/anat/*.mrd --subject 01 --encoding-directions LPS \
    --t1w simulated/sub-01/anat/sub-01_T1w.nii.gz
cp -r simulated/sub-01/fmap study/raw/sub-01
cp simulated/participants.* study/raw
cp -r simulated/sourcedata/freesurfer study
cp "$here/config.toml" study

for level in participant group; do
    python -m na_pipeline study/raw study/out $level --config-file study/config.toml -w work
done
rm -r study/out/{logs,.locks,sub-01.html}
grep -rlI "$PWD" study | xargs sed -i "s#$PWD##g"
rm study/config.toml
tar --create --xz --sort=name --owner=0 --group=0 --numeric-owner --file "$here/study.tar.xz" study

cp "$release"/workflows/{embed.py,paper.toml,*.yml} "$here/workflows"
python "$here/surface.py" >"$here/surface.json"
