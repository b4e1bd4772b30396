//! The checks of how messages cross: whole, cut, once, and as they are made.

use http::StatusCode;
use tokio::time::sleep;

use super::{
    body::{PAUSE, complete, fed, has_piece, piece},
    client::post,
    fault::Fault,
    sides::{Finding, Sides, plain_answer, plain_request},
    witness::answer,
};
use crate::relay::headers::CHUNKED_TYPE;

pub async fn both_bodies(sides: &mut Sides) -> Finding {
    let seen = sides.exchange(plain_request(), plain_answer(StatusCode::OK)).await?;
    if seen.request_body != Some(piece(b'q')) || seen.response_body != Some(piece(b'a')) {
        return Err(Fault::BodyChanged);
    }
    Ok("a request and its answer crossed unchanged".into())
}

/// The client breaks off in the middle of its request.
pub async fn cut_request(sides: &mut Sides) -> Finding {
    let (feed, body) = fed(piece(b'q'));
    let _pending = sides.start(post(CHUNKED_TYPE, body)).await?;
    sleep(PAUSE).await;
    feed.cut();
    sleep(PAUSE).await;

    if sides.witness.has_call() {
        let mut call = sides.witness.next().await?;
        if complete(call.request.body_mut()).await.is_some() {
            return Err(Fault::CutRequestCompleted);
        }
    }
    Ok("it did not reach the gateway as complete".into())
}

/// The gateway breaks off in the middle of its answer.
pub async fn cut_answer(sides: &mut Sides) -> Finding {
    let pending = sides.start(plain_request()).await?;
    let mut call = sides.witness.next().await?;
    let (feed, body) = fed(piece(b'a'));
    complete(call.request.body_mut()).await;
    let _ = call.answer.send(answer(StatusCode::OK, body));
    sleep(PAUSE).await;
    feed.cut();

    if let Ok(mut seen) = pending.answer().await
        && seen.status().is_success()
        && complete(seen.body_mut()).await.is_some()
    {
        return Err(Fault::CutAnswerCompleted);
    }
    Ok("it did not reach the client as complete".into())
}

/// The gateway takes the request and then hangs up, on a connection that has been used before.
pub async fn at_most_once(sides: &mut Sides) -> Finding {
    both_bodies(sides).await?;
    let pending = sides.start(plain_request()).await?;
    let mut call = sides.witness.next().await?;
    complete(call.request.body_mut()).await;
    drop(call);
    let _ = pending.answer().await;
    sleep(PAUSE).await;

    if sides.witness.has_call() {
        return Err(Fault::SentAgain);
    }
    Ok("a request whose connection broke was not sent again".into())
}

/// The client sends one piece of a chunked request, and holds back its end.
pub async fn streamed_request(sides: &mut Sides) -> Finding {
    let (feed, body) = fed(piece(b'q'));
    let pending = sides.start(post(CHUNKED_TYPE, body)).await?;
    let mut early_call = sides.witness.next().await;
    let is_streamed = match &mut early_call {
        Ok(call) => has_piece(call.request.body_mut()).await,
        Err(_) => false,
    };

    // Finish the exchange. A request that was held back arrives only now.
    drop(feed);
    let mut call = match early_call {
        Ok(call) => call,
        Err(_) => sides.witness.next().await?,
    };
    complete(call.request.body_mut()).await;
    let _ = call.answer.send(plain_answer(StatusCode::OK));
    pending.answer().await?;

    if !is_streamed {
        return Err(Fault::RequestHeldBack);
    }
    Ok("a chunked request's first piece arrived before its end".into())
}

/// The gateway sends one piece of its answer, and holds back the end.
pub async fn streamed_answer(sides: &mut Sides) -> Finding {
    let (upload, request) = fed(piece(b'q'));
    let pending = sides.start(post(CHUNKED_TYPE, request)).await?;
    drop(upload);
    let mut call = sides.witness.next().await?;
    let (_download, response) = fed(piece(b'a'));
    complete(call.request.body_mut()).await;
    let _ = call.answer.send(answer(StatusCode::OK, response));

    let mut seen = pending.answer().await?;
    if !has_piece(seen.body_mut()).await {
        return Err(Fault::AnswerHeldBack);
    }
    Ok("an answer's first piece arrived before its end".into())
}

/// The client sends another piece of its request after the answer has begun.
pub async fn full_duplex(sides: &mut Sides) -> Finding {
    let (upload, request) = fed(piece(b'q'));
    let (_download, response) = fed(piece(b'a'));
    let pending = sides.start(post(CHUNKED_TYPE, request)).await?;
    let mut call = sides.witness.next().await?;
    has_piece(call.request.body_mut()).await;
    let _ = call.answer.send(answer(StatusCode::OK, response));
    let mut seen = pending.answer().await?;

    upload.send(piece(b'q'));
    let both_move = has_piece(seen.body_mut()).await && has_piece(call.request.body_mut()).await;
    if !both_move {
        return Err(Fault::UploadStalled);
    }
    Ok("the upload went on after the answer began".into())
}
