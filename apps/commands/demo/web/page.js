import { Picture } from "./picture.js";

const SIDES = ["Bare UDP", "midaslink"];
const BAR_HEIGHT = 12;
const FROZEN_AFTER = 5; // frames of which nothing arrived
const RETRY_AFTER = 1000; // ms
const ENDED = "The demo has ended. Run it again, and open the address that it prints.";

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(name);
const percent = (share, digits) => `${(100 * share).toFixed(digits)}%`.replace(/^-0%/, "0%");
const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// Only a change is written, since a screen reader speaks each one.
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function keepChildren(parent, count, make) {
  while (parent.children.length > count) parent.lastChild.remove();
  while (parent.children.length < count) make(parent.children.length);
  return parent.children;
}

class Side {
  constructor(name, menu) {
    this.figure = byId("sides").appendChild(byId("side").content.firstElementChild.cloneNode(true));
    this.find("h2").textContent = name;
    this.find(".picture").setAttribute("aria-label", `The video through ${name}`);
    this.picture = new Picture(this.find(".picture"), menu.picture);
    this.history = Object.assign(this.find(".history"), { width: menu.recent * menu.fps, height: BAR_HEIGHT });
    this.misses = []; // a share for each recent frame
    this.colours = { good: colour("--good"), bad: colour("--bad") };
  }

  find(selector) {
    return this.figure.querySelector(selector);
  }

  take({ slices }, sent) {
    for (const slice of slices) this.picture.decode(slice);
    this.misses.push(1 - slices.length / sent);
    if (this.misses.length > this.history.width) this.misses.shift();
  }

  show({ missed, overhead, rate }) {
    this.picture.draw();
    this.find(".frozen").hidden = this.misses.slice(-FROZEN_AFTER).some((share) => share < 1);
    write(this.find(".missed"), percent(missed, 1));
    this.find(".missed").classList.toggle("some", missed > 0);
    write(this.find(".overhead"), percent(overhead, 0));
    write(this.find(".rate"), (rate / 1e6).toFixed(2));
    const bars = this.history.getContext("2d"), first = this.history.width - this.misses.length;
    bars.clearRect(0, 0, this.history.width, BAR_HEIGHT);
    this.misses.forEach((share, place) => {
      bars.fillStyle = share ? this.colours.bad : this.colours.good;
      bars.fillRect(first + place, BAR_HEIGHT, 1, -Math.max(Math.round(share * BAR_HEIGHT), 1));
    });
  }
}

// Requests go one at a time, so that the last key pressed wins. The controls wait for them.
let requests = Promise.resolve(), unanswered = 0, answered = 0;

function ask(change) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(change) };
  unanswered++;
  requests = requests
    .then(() => fetch("choice", request))
    .catch(() => write(byId("trouble"), ENDED))
    .finally(() => { unanswered--; answered++; });
}

function offer(name, value, label) {
  const parent = add(byId(`${name}-choices`), "label");
  add(parent, "input", { type: "radio", name, value, onchange: () => ask({ [name]: value }) });
  add(parent, "span", { textContent: label });
}

function addCutButton(path) {
  const button = add(byId("cuts"), "button", { type: "button" });
  button.onclick = () => ask({ [button.classList.toggle("cut") ? "cut" : "restore"]: path });
}

function showState({ link, deadline, paths, about, expect }) {
  const { elements } = document.querySelector("form");
  elements.link.value = link;
  elements.deadline.value = deadline;
  const buttons = keepChildren(byId("cuts"), paths.length, addCutButton);
  paths.forEach(({ name, cut }, path) => {
    write(buttons[path], `${cut ? "Restore" : "Cut"} ${name}`);
    buttons[path].classList.toggle("cut", cut);
  });
  write(byId("about"), about);
  write(byId("expect"), expect);
}

function showFrames(frames, sides) {
  for (const frame of frames) {
    sides.forEach((side, place) => {
      if (frame.first) side.misses = [];
      side.take(frame.sides[place], frame.sent);
    });
  }
  const last = frames.at(-1);
  sides.forEach((side, place) => side.show(last.sides[place]));
  const lights = keepChildren(byId("paths"), last.paths.length, () => add(byId("paths"), "span"));
  last.paths.forEach(({ state, text }, path) => {
    lights[path].className = state;
    write(lights[path], text);
  });
  byId("busy").hidden = !last.busy;
}

async function get(url) {
  for (;;) {
    try {
      const answer = await (await fetch(url)).json();
      write(byId("trouble"), "");
      return answer;
    } catch {
      write(byId("trouble"), ENDED);
      await pause(RETRY_AFTER);
    }
  }
}

const menu = await get("menu");
for (const [key, name] of Object.entries(menu.links)) offer("link", key, name);
for (const deadline of menu.deadlines) offer("deadline", deadline, `${1000 * deadline} ms`);
write(byId("recent"), `${menu.recent}`);
const sides = SIDES.map((name) => new Side(name, menu));

for (let seen = 0; ; ) {
  const before = answered, news = await get(`frames?seen=${seen}`);
  seen = news.seen;
  if (!unanswered && answered === before) showState(news.state);
  if (news.frames.length) showFrames(news.frames, sides);
  await new Promise(requestAnimationFrame); // so a hidden tab asks for nothing
}
