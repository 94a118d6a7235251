// A WebSocket that confirms each message, and reconnects when it closes or falls silent.

const RETRY_MS = 1000;
const SILENCE_MS = 8000;

export function listen(address, onMessage, onLoss = () => {}) {
  let socket = null;
  let timer = null;

  function after(delayMs, step) {
    clearTimeout(timer);
    timer = setTimeout(step, delayMs);
  }

  function stop() {
    clearTimeout(timer);
    socket.onmessage = socket.onclose = null;
    socket.close();
  }

  function lose() {
    stop();
    after(RETRY_MS, connect);
    onLoss();
  }

  function connect() {
    const own = new WebSocket(new URL(address, location.href).href.replace(/^http/, "ws"));
    socket = own;
    own.onclose = lose;
    own.onmessage = async ({ data }) => {
      after(SILENCE_MS, lose);
      await onMessage(JSON.parse(data));
      if (own.readyState === WebSocket.OPEN) own.send("next");
    };
    after(SILENCE_MS, lose);
  }

  connect();
  return { stop };
}
