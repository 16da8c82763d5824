// The decoder for codec.py, which describes the format. It has nothing to draw but the slices.

const WHOLE = 128;
const FIRST_RUN = 4;

export class Picture {
  constructor(canvas, { width, height, palette }) {
    Object.assign(canvas, { width, height });
    this.context = canvas.getContext("2d");
    this.image = this.context.createImageData(width, height);
    this.pixels = new Uint32Array(this.image.data.buffer);
    this.places = new Uint8Array(width * height); // of each pixel's colour in the palette
    const channels = palette.flatMap((colour) => `${colour}ff`.match(/\w\w/g).map((hex) => parseInt(hex, 16)));
    this.colours = new Uint32Array(Uint8Array.from(channels).buffer);
  }

  decode(base64) {
    const slice = atob(base64), { places, colours } = this;
    let pixel = 0;
    for (let at = 0; at < FIRST_RUN; at++) pixel = 256 * pixel + slice.charCodeAt(at);
    for (let at = FIRST_RUN; at < slice.length; at += 2) {
      const value = slice.charCodeAt(at), end = pixel + slice.charCodeAt(at + 1);
      if (value >= WHOLE) places.fill(value - WHOLE, pixel, end);
      else if (value) for (; pixel < end; pixel++) places[pixel] = (places[pixel] + value) % colours.length;
      pixel = end;
    }
  }

  draw() {
    const { pixels, places, colours } = this;
    for (let pixel = 0; pixel < pixels.length; pixel++) pixels[pixel] = colours[places[pixel]];
    this.context.putImageData(this.image, 0, 0);
  }
}
